//! Functions of every shape.

use std::fmt::Display;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;

use cachekit::{CacheService, cache_evict, cache_put, cacheable};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{assert_send, keys, loads};
use crate::support::{Down, Source, User, user};

struct Tenant {
    name: String,
    calls: u32,
}

fn tenant(name: &str) -> Tenant {
    Tenant { name: name.to_owned(), calls: 0 }
}

impl Tenant {
    #[cacheable("shared:{self.name}:{id}")]
    async fn by_reference(&self, id: u64) -> String {
        format!("{} {id}", self.name)
    }

    #[cacheable("mutable:<0>")]
    async fn by_mutable_reference(&mut self, id: u64) -> u32 {
        self.calls += 1;
        self.calls
    }

    #[cacheable("owned:{self.name}")]
    async fn by_value(mut self) -> String {
        self.name.push('!');
        self.name
    }

    #[cacheable("arc:{self.name}")]
    async fn by_arc(self: Arc<Self>) -> String {
        self.name.clone()
    }

    #[cacheable("box:{self.name}")]
    async fn by_box(self: Box<Self>) -> String {
        self.name
    }

    #[cacheable("pin:{self.name}")]
    async fn by_pin(self: Pin<&mut Self>) -> String {
        Self::unnamed().await + &self.name
    }

    #[cacheable]
    async fn unnamed() -> String {
        String::new()
    }
}

scoped_tests! {
    async fn every_receiver_works() {
        let mut acme = tenant("acme");
        assert_eq!(
            [acme.by_mutable_reference(1).await, acme.by_mutable_reference(1).await],
            [1, 1]
        );
        assert_eq!(assert_send(Pin::new(&mut acme).by_pin()).await, "acme");
        assert_eq!(assert_send(Arc::new(tenant("a")).by_arc()).await, "a");
        assert_eq!(assert_send(Box::new(tenant("b")).by_box()).await, "b");
        assert_eq!(assert_send(acme.by_value()).await, "acme!");
        let expected = [
            "arc:a",
            "box:b",
            "mutable:1",
            "owned:acme",
            "pin:acme",
            "suite::attributes::shapes::Tenant::unnamed",
        ];
        assert_eq!(keys().await, expected);
    }

    async fn two_tenants_get_separate_entries() {
        for name in ["acme", "globex", "acme"] {
            assert_eq!(assert_send(tenant(name).by_reference(7)).await, format!("{name} 7"));
        }
        assert_eq!(loads(), 2);
    }

    async fn lifetimes_generics_and_short_lived_references_work() {
        #[cacheable("search:{scope}:{text}:{filter}")]
        async fn search<'a, 'b, S>(scope: S, text: &'a str, filter: Option<&'b str>) -> String
        where
            S: Display + Send,
            'a: 'b,
        {
            format!("{scope} {text} {filter:?}")
        }
        for filter in [None, Some(String::new()), Some("None".to_owned())] {
            let filter = filter.as_deref();
            assert_eq!(
                assert_send(search(1, &String::from("tea"), filter)).await,
                format!("1 tea {filter:?}")
            );
        }
        assert_eq!(keys().await, ["search:1:tea:", "search:1:tea:%none", "search:1:tea:None"]);
    }

    async fn an_argument_outside_the_key_needs_no_trait() {
        struct Handle(Rc<u64>);
        #[cacheable("row:{1}")]
        async fn row(database: &mut Handle, id: u64, _: impl Fn()) -> u64 {
            tokio::task::yield_now().await;
            *database.0 + id
        }
        assert_eq!(row(&mut Handle(Rc::new(1)), 2, || ()).await, 3);
        assert_eq!(row(&mut Handle(Rc::new(9)), 2, || ()).await, 3);
    }

    async fn an_error_behind_an_alias_is_not_cached() {
        type Outcome = Result<u64, Down>;
        #[cacheable("row")]
        async fn row(source: &Source) -> Outcome {
            source.load().await
        }
        let source = Source::default();
        source.set_down(true);
        assert_eq!(row(&source).await, Err(Down));
        source.set_down(false);
        assert_eq!([row(&source).await, row(&source).await], [Ok(1), Ok(1)]);
        assert_eq!(source.loads(), 2);
    }

    async fn a_type_named_result_is_a_value() {
        #[derive(Clone, Debug, PartialEq, Serialize, serde::Deserialize)]
        struct Result(u8);
        #[cacheable("score")]
        async fn score() -> Result {
            Result(3)
        }
        assert_eq!([score().await, score().await], [Result(3), Result(3)]);
        assert_eq!(loads(), 1);
    }

    async fn return_and_question_mark_keep_their_types_and_still_store() {
        #[cacheable("parse:{text}")]
        async fn parse(text: &str) -> Result<Box<[u8]>, Box<dyn std::error::Error>> {
            if text.is_empty() {
                return Ok(Box::new([]));
            }
            Ok(Box::new([text.parse()?]))
        }
        assert_eq!(*assert_send(parse("")).await.unwrap(), [0u8; 0]);
        assert_eq!(*parse("4").await.unwrap(), [4]);
        assert!(parse("x").await.is_err());
        assert_eq!(keys().await, ["parse:", "parse:4"]);
    }

    async fn an_error_that_is_not_send_leaves_the_future_send() {
        #[cache_evict("a")]
        #[cache_put("b")]
        async fn write() -> Result<u8, Box<dyn std::error::Error>> {
            Ok(1)
        }
        assert_eq!(assert_send(write()).await.unwrap(), 1);
    }

    async fn keys_are_rendered_before_the_body_changes_the_arguments() {
        struct Pair(u8, User);
        #[cacheable("{r#type}:{type}:<left>:{pair.1.id}:{pair.0}:{count}")]
        async fn consume(
            r#type: String,
            (left, _): (u8, u8),
            pair: Pair,
            mut count: u8,
        ) -> (String, User, u8) {
            count += left;
            (r#type, pair.1, count)
        }
        assert_eq!(
            consume("t".into(), (1, 2), Pair(3, user(4)), 5).await,
            ("t".into(), user(4), 6)
        );
        assert_eq!(keys().await, ["t:t:1:4:3:5"]);
    }

    async fn without_a_template_the_key_is_the_path_and_all_arguments() {
        #[cacheable(ttl = 60)]
        async fn add(left: u8, right: &str, _: ()) -> String {
            format!("{left}{right}")
        }
        assert_eq!(add(1, "a:b", ()).await, "1a:b");
        assert_eq!(
            keys().await,
            [
                "suite::attributes::shapes::without_a_template_the_key_is_the_path_and_all_arguments::{{closure}}::{{closure}}::add:1:a%3Ab"
            ]
        );
    }

    async fn a_function_made_by_macro_rules_works() {
        macro_rules! getter {
            ($name:ident, $template:literal, $ttl:expr, $id:ident, $output:ty) => {
                #[cacheable($template, ttl = $ttl)]
                async fn $name($id: u64, cachekit_key: u64) -> $output {
                    let cachekit_miss = cachekit_key;
                    Ok($id + cachekit_miss)
                }
            };
        }
        getter!(sum, "sum:{id}:{1}", 60, id, Result<u64, Down>);
        assert_eq!(sum(1, 2).await, Ok(3));
        assert_eq!(keys().await, ["sum:1:2"]);
    }

    async fn expressions_from_macro_rules_keep_their_precedence() {
        macro_rules! doubled {
            ($sum:expr, $ttl:expr, $text:ty) => {
                #[cacheable("doubled", ttl = $ttl, when = $sum * 2 == 4)]
                async fn doubled(_: $text) -> u64 {
                    $sum * 2
                }
            };
        }
        doubled!(1 + 1, |value| *value, &str);
        assert_eq!((doubled("").await, loads()), (4, 1));
    }

    async fn cachekit_may_be_reached_through_another_path() {
        mod facade {
            pub(super) use ::cachekit as caching;
        }
        #[facade::caching::cache_evict("other", crate = facade::caching)]
        #[facade::caching::cacheable("one", crate = facade::caching)]
        async fn one() -> u8 {
            1
        }
        assert_eq!(one().await, 1);
        assert_eq!(keys().await, [cachekit::key!("one", crate = facade::caching)]);
    }

    async fn evicting_functions_may_return_anything() {
        #[cache_evict("a")]
        async fn opaque(text: &str) -> Result<impl Display + use<>, Box<dyn std::error::Error>> {
            Ok(text.parse::<u8>()?)
        }
        #[cache_evict("a")]
        async fn borrowed(text: &str) -> &str {
            text
        }
        #[cache_evict("a")]
        async fn anything() -> impl Display {
            7
        }
        assert!(opaque("x").await.is_err());
        assert_eq!(
            format!("{}{}{}", opaque("1").await.unwrap(), borrowed("b").await, anything().await),
            "1b7"
        );
        assert_eq!(CacheService::global().stats().evictions, 3);
    }
}

#[cacheable("generic", skip(value))]
async fn generic<T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static>(value: T) -> T {
    value
}

scenarios! {
    async fn instantiations_do_not_read_each_other(d) {
        assert_eq!(d.a.scope(generic(1u8)).await, 1);
        assert_eq!(d.b.scope(generic(2u16)).await, 2);
        assert_eq!(d.b.scope(generic(3u16)).await, 2);
    }

    async fn an_error_behind_a_type_parameter_is_not_cached(d) {
        assert_eq!(d.a.scope(generic(Err::<u8, u8>(1))).await, Err(1));
        assert_eq!(d.a.scope(generic(Ok::<u8, u8>(2))).await, Ok(2));
        assert_eq!(d.b.scope(generic(Ok::<u8, u8>(3))).await, Ok(2));
    }
}

#[test]
fn a_large_future_grows_by_a_small_constant() {
    macro_rules! holding_16_kb {
        ($($(#[$attribute:meta])? $name:ident),*) => {$(
            $(#[$attribute])?
            async fn $name(id: usize) -> Result<u8, Down> {
                let buffer = [0u8; 16 << 10];
                tokio::task::yield_now().await;
                Ok(buffer[id])
            }
        )*};
    }
    holding_16_kb!(
        plain,
        #[cacheable("{id}", tags = ["a", "b"])]
        cached,
        #[cache_put("{id}")]
        put,
        #[cache_evict("{id}")]
        evict
    );
    holding_16_kb!(
        #[cacheable("{id}", refresh_after = 1, background)]
        background
    );
    let cache = CacheService::default();
    let wrapped = size_of_val(&cache.wrap("key", None, || plain(0)));
    for size in [
        size_of_val(&cached(0)),
        size_of_val(&put(0)),
        size_of_val(&evict(0)),
        size_of_val(&background(0)),
        wrapped,
    ] {
        assert!(size < size_of_val(&plain(0)) + 1024, "{size} bytes");
    }
}
