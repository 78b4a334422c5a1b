//! What every store must do, as one call.

mod backplane;
mod records;
mod service;

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use crate::store::Store;
use crate::{BoxError, random};

const TIME_LIMIT: Duration = Duration::from_secs(60);

/// The checks that a store failed. Both `Display` and `Debug` list them, one to a line.
#[derive(Clone)]
pub struct Nonconformance(Vec<String>);

impl fmt::Display for Nonconformance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the store does not conform:")?;
        self.0.iter().try_for_each(|failure| write!(f, "\n- {failure}"))
    }
}

impl fmt::Debug for Nonconformance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Nonconformance {}

/// Checks a store against the contract of [`Store`], and then as the store of two services.
///
/// It takes a few seconds, needs a tokio runtime, and touches only keys that start with
/// `conformance-` and a random number. What it leaves behind expires within ten minutes or is tiny.
///
/// ```no_run
/// # use cachekit::store::MokaStore as MyStore;
/// #[tokio::test]
/// async fn my_store_conforms() {
///     cachekit::testing::check_store(MyStore::new()).await.unwrap();
/// }
/// ```
///
/// # Errors
/// Names each check that failed, and what it saw.
pub async fn check_store(store: impl Store) -> Result<(), Nonconformance> {
    let store: Arc<dyn Store> = Arc::new(store);
    store.connect().await.map_err(|error| Nonconformance(vec![format!("connect: {error}")]))?;
    let mut failures = Vec::new();
    for (name, check) in [records::CHECKS, backplane::CHECKS, service::CHECKS].concat() {
        let trial =
            Trial { store: store.clone(), prefix: format!("conformance-{:016x}", random::u64()) };
        match tokio::time::timeout(TIME_LIMIT, check(trial)).await {
            Ok(Ok(())) => {}
            Ok(Err(failure)) => failures.push(format!("{name}: {failure}")),
            Err(_) => failures.push(format!("{name}: not done after {TIME_LIMIT:?}")),
        }
    }
    if failures.is_empty() { Ok(()) } else { Err(Nonconformance(failures)) }
}

type Checked = Result<(), BoxError>;
type Check = (&'static str, fn(Trial) -> Pin<Box<dyn Future<Output = Checked> + Send>>);

/// The store under test, and a prefix of its own for one check.
#[derive(Clone)]
struct Trial {
    store: Arc<dyn Store>,
    prefix: String,
}

fn expect<T: PartialEq + fmt::Debug>(what: &str, seen: T, expected: T) -> Checked {
    let short = |value: &T| format!("{value:?}").chars().take(200).collect::<String>();
    if seen == expected {
        Ok(())
    } else {
        Err(format!("{what} gave {}, not {}", short(&seen), short(&expected)).into())
    }
}

macro_rules! checks {
    ($($check:ident),* $(,)?) => {
        pub(super) const CHECKS: &[super::Check] = &[$((stringify!($check), |trial| Box::pin($check(trial)))),*];
    };
}

use checks;
