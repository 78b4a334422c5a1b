//! Wrappers that change how the cached calls inside a future behave. None crosses a spawn.

mod deferred;
mod request;

pub(crate) use self::deferred::Deferred;
pub use self::deferred::{TransactionOutcome, deferred};
pub(crate) use self::request::RequestScope;
pub use self::request::request_scope;
use crate::context::{Context, Mode};

/// Makes every cached call inside `future` run its body and store the result.
///
/// Other callers get the old value meanwhile, and keep it if the body fails.
pub async fn refresh<F: Future>(future: F) -> F::Output {
    in_mode(Mode::Refresh).enter(future).await
}

/// Makes every call inside `future` neither read nor store. Evictions go through, and a put or a
/// `set` becomes one.
pub async fn bypass<F: Future>(future: F) -> F::Output {
    in_mode(Mode::Bypass).enter(future).await
}

fn in_mode(mode: Mode) -> Context {
    let context = Context::current();
    Context { mode: context.mode.max(mode), ..context }
}
