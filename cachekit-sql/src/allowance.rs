//! How much the analyses may put into the server's log, which no setting of ours keeps them out of.

use std::sync::{Mutex, PoisonError};

use tokio::time::Instant;

/// Enough for the start of a service with a thousand statements.
const MOST_BYTES: f64 = 40e6;
const BYTES_A_SECOND: f64 = 2e3;

/// The bytes that were left at a time. They are below zero after a large tree, whose size nobody knew before.
pub(crate) struct Allowance(Mutex<(f64, Instant)>);

/// Who asks. Each leaves something for those before it.
#[derive(Clone, Copy)]
pub(crate) enum Need {
    /// A statement whose answers were stored until the schema changed.
    Renewal,
    New,
    /// One that was refused.
    SecondLook,
}

impl Allowance {
    pub(crate) fn new() -> Self {
        Self(Mutex::new((MOST_BYTES, Instant::now())))
    }

    pub(crate) fn permits(&self, need: Need) -> bool {
        let kept = match need {
            Need::Renewal => 0.0,
            Need::New => 0.25,
            Need::SecondLook => 0.5,
        };
        self.spend(0) > kept * MOST_BYTES
    }

    /// Gives what is left.
    pub(crate) fn spend(&self, bytes: usize) -> f64 {
        let (left, then) = &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let now = Instant::now();
        *left = MOST_BYTES.min(*left + (now - *then).as_secs_f64() * BYTES_A_SECOND) - bytes as f64;
        *then = now;
        *left
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::{Allowance, Need};

    #[tokio::test(start_paused = true)]
    async fn a_burst_is_followed_by_a_trickle_and_each_need_leaves_some_for_the_greater() {
        let allowance = Allowance::new();
        let analyses = |need| {
            std::iter::from_fn(|| allowance.permits(need).then(|| allowance.spend(10_000))).count()
        };
        tokio::time::advance(Duration::from_secs(86_400)).await;
        assert_eq!([Need::SecondLook, Need::New, Need::Renewal].map(analyses), [2000, 1000, 1000]);
        tokio::time::advance(Duration::from_secs(60)).await;
        assert_eq!([Need::New, Need::Renewal].map(analyses), [0, 12]);
    }
}
