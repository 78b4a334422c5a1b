//! Swapping the store changes no result.

use std::collections::HashMap;
use std::fmt::Debug;
use std::sync::Arc;

use cachekit::ErrorKind;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::support::{Deployment, User, user};

async fn assert_hits<T>(d: &Deployment, value: T)
where
    T: Serialize + DeserializeOwned + Clone + Send + Sync + PartialEq + Debug + 'static,
{
    let key = std::any::type_name::<T>();
    d.a.wrap_value(key, None, || async { value.clone() }).await;
    assert_eq!(d.b.wrap_value::<T, _>(key, None, || async { panic!("{key} missed") }).await, value);
}

scenarios! {
    async fn empty_and_awkward_values_are_hits(d) {
        assert_hits(&d, 0u8).await;
        assert_hits(&d, false).await;
        assert_hits(&d, String::new()).await;
        assert_hits(&d, Vec::<u8>::new()).await;
        assert_hits(&d, None::<User>).await;
        assert_hits(&d, ()).await;
        assert_hits(&d, Arc::new(user(1))).await;
        assert_hits(&d, (u64::MAX, i128::MIN, '\0')).await;
        assert_hits(&d, HashMap::from([(1u8, "é\n".to_owned())])).await;
    }

    async fn floats_come_back_bit_for_bit(d) {
        let mut random = fastrand::Rng::with_seed(7);
        let any = std::iter::repeat_with(|| f64::from_bits(random.u64(..)))
            .filter(|float| float.is_finite());
        let floats: Vec<_> =
            any.take(2000).chain([-0.0, f64::MIN_POSITIVE, 5e-324, f64::MAX]).collect();
        d.a.set("floats", floats.clone(), None).await.unwrap();
        let read = d.b.get::<Vec<f64>>("floats").await.unwrap().unwrap();
        assert!(
            read.iter().map(|float| float.to_bits()).eq(floats.iter().map(|float| float.to_bits()))
        );
    }

    async fn a_value_that_json_would_alter_never_comes_back_altered(d) {
        for _ in 0..2 {
            assert!(
                d.a.wrap_value("nan", None, || async { Some(f64::NAN) }).await.unwrap().is_nan()
            );
            assert_eq!(
                d.a.wrap_value("nested", None, || async { Some(None::<u8>) }).await,
                Some(None)
            );
            assert_eq!(
                d.a.wrap_value("keys", None, || async { HashMap::from([((1, 2), 3)]) }).await
                    [&(1, 2)],
                3
            );
        }
        assert_eq!(d.a.stats().codec_errors, if d.store.is_some() { 6 } else { 0 });
    }

    async fn a_set_that_cannot_be_stored_leaves_no_older_value(d) {
        struct Unserializable;
        impl Serialize for Unserializable {
            fn serialize<S: serde::Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
                Err(serde::ser::Error::custom("it refuses"))
            }
        }
        d.a.set("key", 1, None).await.unwrap();
        assert_eq!(
            d.a.set("key", Unserializable, None).await.unwrap_err().kind(),
            ErrorKind::Codec
        );
        assert!(!d.b.has("key").await.unwrap());
    }

    async fn an_entry_reads_as_any_type_that_its_form_fits(d) {
        d.a.set("text", "text", None).await.unwrap();
        d.a.set("user", user(1), None).await.unwrap();
        assert_eq!(d.b.get::<String>("text").await.unwrap().as_deref(), Some("text"));
        assert_eq!(d.b.get::<User>("user").await.unwrap(), Some(user(1)));
        assert_eq!(d.b.get::<Option<User>>("user").await.unwrap(), Some(Some(user(1))));
        assert_eq!(d.b.get::<serde_json::Value>("user").await.unwrap().unwrap()["name"], "user 1");
        assert_eq!(d.b.get::<u8>("user").await.unwrap(), None);
    }

    async fn an_entry_from_before_a_field_was_added_is_a_counted_miss_and_replaced(d) {
        #[derive(Clone, Serialize, Deserialize)]
        struct Wider {
            id: u64,
            age: u8,
        }
        d.a.set("user", user(1), None).await.unwrap();
        for age in [30, 40] {
            assert_eq!(
                d.b.wrap_value("user", None, || async { Wider { id: 1, age } }).await.age,
                30
            );
        }
        let stats = d.b.stats();
        assert_eq!([stats.misses, stats.codec_errors, stats.hits], [1, 1, 1]);
    }
}
