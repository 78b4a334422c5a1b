use std::sync::Mutex;

use tokio::time::Instant;

use crate::Error;
use crate::clock::Backoff;
use crate::sync::lock_registry;

/// Backs off from a server that refuses connections. Callers do not sit the pause out: they get
/// the last refusal at once.
#[derive(Default)]
pub(crate) struct Pause(Mutex<State>);

#[derive(Default)]
struct State {
    backoff: Backoff,
    refusal: Option<(Error, Instant)>,
}

impl State {
    fn in_force(&self) -> Option<&Error> {
        let (refusal, until) = self.refusal.as_ref()?;
        (Instant::now() < *until).then_some(refusal)
    }
}

impl Pause {
    pub(crate) fn check(&self) -> Result<(), Error> {
        lock_registry(&self.0).in_force().map_or(Ok(()), |refusal| Err(refusal.duplicate()))
    }

    /// Lets the next caller dial. If that is refused too, the pause is longer, as usual.
    pub(crate) fn end(&self) {
        lock_registry(&self.0).refusal = None;
    }

    pub(crate) fn note<T>(&self, outcome: &Result<T, Error>) {
        let mut state = lock_registry(&self.0);
        match outcome {
            Ok(_) => *state = State::default(),
            // Attempts that began together count as one.
            Err(_) if state.in_force().is_some() => {}
            Err(error) => {
                let until = Instant::now() + state.backoff.next_pause();
                state.refusal = Some((error.duplicate(), until));
            }
        }
    }
}
