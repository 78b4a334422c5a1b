//! The attribute macros of cachekit. Depend on `cachekit`, which re-exports them.
//!
//! Each macro parses, checks, and emits a few calls into cachekit. None holds cache logic.

mod arguments;
mod duration;
mod expand;
mod function;
mod header;
mod hooks;
mod key;
mod lints;
mod names;
mod omitted;
mod options;
mod storing;
mod template;
mod tokens;
mod types;
mod usage;

use proc_macro::TokenStream;
use quote::ToTokens;

use self::function::Function;

/// Caches what a function returns, async or not. An `Err` is cached only with `error_ttl`.
///
/// ```
/// #[cachekit::cacheable("user:{id}", ttl = 60, tags = ["org:{org}"])]
/// async fn name(org: u64, id: u64) -> std::io::Result<String> {
///     Ok(format!("user {id}"))
/// }
/// ```
///
/// The value must be `Serialize + DeserializeOwned + Clone + Send + Sync + 'static`. A hit in process
/// clones it, so return an `Arc` of a large one. That happens under a lock, so its `Clone` must not
/// block on the cache.
///
/// A function that is not async needs no runtime, and takes all options but `background`, `soft_timeout`
/// and `cron`. It uses a store only if the service was opened in `cachekit::block_on`, and otherwise
/// keeps its entries in process.
///
/// # The template
///
/// It gives the entry's key. Calls that differ only in an argument that it leaves out share an entry,
/// so name all that affect the result. Without a template, the key is the function's path and all its
/// arguments but those in `skip`. The feature `lints` warns of an argument that could be in the key and is
/// not, and of other likely slips.
///
/// | Placeholder | Stands for |
/// |---|---|
/// | `{id}`, `<id>` | An argument, or a binding in an argument's pattern: anything `Display`, or an `Option` or a slice of it |
/// | `{0}`, `<0>` | The first argument after the receiver |
/// | `{user.id}`, `{self.tenant}` | A field |
/// | `{email:lower}` | The value in lower case |
/// | `{filter:hash}` | A SHA-256 digest of anything `Serialize`. The order of a map or a `HashSet` does not matter |
/// | `{result}`, `{result.id}` | In `depends_on`, a put or an eviction: the successful result. `None` gives no name |
/// | `{{`, `}}` | A brace |
///
/// # Options
///
/// | Option | Meaning |
/// |---|---|
/// | `ttl = 60`, `"1h30m"`, `never`, `EXPR`, `\|value\| EXPR` | When the entry expires. An expression gives a `Duration` or whole seconds, and a computed 0 stores nothing. The most is ten years. Default: the service's |
/// | `idle = "10min"` | It also expires once nobody has read it for that long: up to a thousandth earlier, or on a store a tenth |
/// | `inherit_ttl` | It also expires with the first of the entries that its body read |
/// | `none_ttl = 5`, `cache_none = false` | `None` is cached like any value unless these say otherwise |
/// | `when = EXPR` | Over the arguments. If false, the cache is neither read nor written |
/// | `store_if = \|value\| EXPR` | Sees `&T` and the arguments that the body does not consume. If false, the value is not stored |
/// | `reload_if = \|cached\| EXPR` | Sees `&T` and the arguments, and may be asked more than once in a call. If true, the entry counts as expired for this call, which shares a load and takes its value as it is. `verify` passes it over |
/// | `error_ttl = "5s"`, `EXPR`, `\|error\| EXPR` | For an error that is `Clone + Send + Sync + 'static`. The waiters get it too, and so do this process's later callers for that long; a computed 0 means the waiters only. An eviction ends it, and `stale_if_error` serves its value meanwhile |
/// | `key = EXPR` | The whole key, from anything `Display`, in place of a template. It is not encoded |
/// | `skip(client, span)` | These arguments are left out of the key on purpose. Any other that the key leaves out is then an error |
/// | `tags = ["org:{org}"]` | Tags to evict by |
/// | `depends_on = ["user:{result.author_id}"]` | Names whose eviction takes this entry too. Cached calls in the body are such names already |
/// | `version = 2` | An entry of another version is a miss. The key stays, so old and new deployments evict each other's entries |
/// | `max_wait = "2s"` | How long a caller waits for others' loads, and how long this one may run before it is taken over. Default: the service's |
/// | `cache = self.cache`, `cache = "name"` | A `CacheService` other than the global, or one installed under that name |
/// | `local` | Keep it in this process, without serde. Its size is not known without `weight` |
/// | `max_entries = 500` | In process, its entries have room of their own: they neither displace others nor are displaced by them. It may hold another `max_bytes`. There is one room for each number and template, whatever its placeholders are called |
/// | `weight = \|value\| EXPR` | Sees `&T`. The bytes that it counts toward `max_bytes`, where serde cannot see that |
/// | `on_remove = \|value\| async { .. }` | With `local`. Gets each `T` that leaves the cache, for whatever cause, in a task of its own. `shutdown` removes such entries and waits for it |
/// | `ignore_scopes` | `refresh`, `bypass` and transactions leave it cached, and `verify` passes it over |
/// | `request` | Keep it for the enclosing `request_scope`, without serde |
/// | `refresh_after = "45s"` | Past this age, one caller reloads it while the others get the cached value |
/// | `background` | That caller does not wait either |
/// | `stale_if_error = "1h"` | If the body fails, return a value that expired at most this long ago |
/// | `stale_when = \|error\| EXPR` | Sees `&E`. If false, the error is returned all the same, and the old value is dropped |
/// | `soft_timeout = "100ms"` | If the body is slower, return the expired value and let the body go on |
/// | `jitter = 0.1` | Shorten each TTL by a random part of up to this fraction |
/// | `cron = "45 * * * * *"` | Reload on a schedule, from the first call on. The key can have no placeholder. Needs the feature `cron` |
/// | `lossy` | Store it although serde does not give it back as it was |
/// | `ignore_generics` | All instantiations of a generic function share their entries. If one may be a database transaction, run that inside `in_transaction` |
/// | `as_written` | Its templates and durations are meant as they stand, however much they look like a slip |
/// | `crate = path` | Where cachekit is, if renamed or re-exported |
#[proc_macro_attribute]
pub fn cacheable(options: TokenStream, item: TokenStream) -> TokenStream {
    rewrite(options, item, expand::cacheable)
}

/// Always runs the body, and stores its result. Whenever it does not store, it evicts, as it does
/// for a result of `()`.
///
/// ```
/// # #[derive(Clone, serde::Serialize, serde::Deserialize)] struct User { id: u64 }
/// #[cachekit::cache_put("user:{result.id}", ttl = 60)]
/// async fn create(name: &str) -> std::io::Result<User> {
///     Ok(User { id: 7 })
/// }
/// ```
///
/// It takes the options of [`macro@cacheable`], except `skip`, `max_wait`, `error_ttl` and those that say when to reload.
/// Give it the `tags` and `version` of the readers, or its entry is a miss for them.
/// `{result}` in a template is the successful result.
#[proc_macro_attribute]
pub fn cache_put(options: TokenStream, item: TokenStream) -> TokenStream {
    rewrite(options, item, expand::put)
}

/// Evicts after the body succeeds, panics or is cancelled, and not after an `Err`.
///
/// After a cancellation it evicts again 1, 5 and 30 s later, since the write may still commit.
///
/// ```
/// #[cachekit::cache_evict("user:{id}", "users:all", tags = ["org:{org}"])]
/// async fn rename(org: u64, id: u64, name: &str) -> std::io::Result<()> {
///     Ok(())
/// }
/// ```
///
/// `{result}` in a template is the successful result. A list stands for each of its items too.
///
/// | Option | Meaning |
/// |---|---|
/// | `"user:{id}"`, `key = EXPR` | A key |
/// | `tags = ["org:{org}"]` | The entries that have any of these tags |
/// | `prefix = "user:"` | The keys that start with this |
/// | `pattern = "user:*:posts"` | The keys that match; `*` is any text and `?` one character |
/// | `all` | The whole namespace |
/// | `before` | Evict before the body instead |
/// | `always` | Evict after an `Err` too |
/// | `when = EXPR` | False evicts nothing |
/// | `cache`, `as_written`, `crate` | As in [`macro@cacheable`] |
#[proc_macro_attribute]
pub fn cache_evict(options: TokenStream, item: TokenStream) -> TokenStream {
    rewrite(options, item, expand::evict)
}

/// Caches a function from a slice or `Vec` of ids to a map from id to value, one entry for each
/// id. The body gets only the ids that are missing.
///
/// ```
/// # use std::collections::HashMap;
/// #[cachekit::cacheable_many("name:{ids}", ttl = 60)]
/// async fn names(ids: &[u64]) -> std::io::Result<HashMap<u64, String>> {
///     Ok(ids.iter().map(|&id| (id, format!("user {id}"))).collect())
/// }
/// ```
///
/// The entries are those of `#[cacheable("name:{id}")]`. An id that the body leaves out is cached
/// as `None`. It takes the options of [`macro@cacheable`], except `key`, `background`,
/// `soft_timeout`, `cron`, `error_ttl` and `reload_if`.
#[proc_macro_attribute]
pub fn cacheable_many(options: TokenStream, item: TokenStream) -> TokenStream {
    rewrite(options, item, expand::many)
}

/// Adds validators and caching headers to an axum handler that returns `Json<T>` or a `Result` of
/// it. The handler then returns a `Response`. `RevalidateLayer` turns the validators into 304s.
///
/// Needs the feature `http`.
///
/// ```
/// # use axum::Json;
/// # #[derive(serde::Serialize)] struct User { version: u64 }
/// #[cachekit::http_cache(etag = |user| user.version, cache_control = "private, max-age=0")]
/// async fn user() -> Json<User> {
///     Json(User { version: 3 })
/// }
/// ```
///
/// | Option | Meaning |
/// |---|---|
/// | `etag = \|value\| EXPR` | From the `&T` in `Json<T>`: anything `Display`, or an `Option` or `Result` of it |
/// | `strong` | The ETag is strong. By default it is weak |
/// | `last_modified = \|value\| EXPR` | `Into<SystemTime>` or Unix seconds, or an `Option` or `Result` of it |
/// | `cache_control = "max-age=60"` | The `Cache-Control` header, unless the handler's own says `private` or `no-store` |
/// | `no_store` | `Cache-Control: no-store`, whatever `cache_control` says |
/// | `vary = ["Accept-Language"]` | The `Vary` header |
/// | `crate = path` | Where cachekit is, if renamed or re-exported |
#[proc_macro_attribute]
pub fn http_cache(options: TokenStream, item: TokenStream) -> TokenStream {
    rewrite(options, item, expand::http)
}

/// Renders a template to a `String` exactly as the attributes do. Names are variables in scope,
/// or follow the template as they do in `format!`.
///
/// ```
/// let email = "ada@example.com";
/// assert_eq!(cachekit::key!("user:{email}"), "user:ada@example.com");
/// assert_eq!(cachekit::key!("search:{0}:{page}", "a b", page = 2), "search:a%20b:2");
/// ```
#[proc_macro]
pub fn key(input: TokenStream) -> TokenStream {
    expand::key(input.into()).unwrap_or_else(syn::Error::into_compile_error).into()
}

type Expand = fn(proc_macro2::TokenStream, &mut Function) -> syn::Result<()>;

/// After an error the item is emitted as it was, so that its callers add no errors of their own.
fn rewrite(options: TokenStream, item: TokenStream, expand: Expand) -> TokenStream {
    let rewritten = Function::parse(item.clone().into()).and_then(|mut function| {
        expand(options.into(), &mut function)?;
        Ok(function.item.into_token_stream())
    });
    rewritten.map_or_else(
        |error| [error.into_compile_error().into(), item].into_iter().collect(),
        Into::into,
    )
}
