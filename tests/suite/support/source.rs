use std::sync::Arc;

use tokio::sync::watch;

/// A stand-in for a database of one row, whose loads can be counted, held up and made to fail.
#[derive(Clone, Default)]
pub(crate) struct Source(Arc<watch::Sender<State>>);

#[derive(Clone, Copy, Default)]
struct State {
    writes: u64,
    loads: u64,
    /// The loads with these numbers wait.
    held: Option<(u64, u64)>,
    is_down: bool,
}

/// Neither `Clone` nor serializable.
#[derive(Debug, PartialEq)]
pub(crate) struct Down;

impl Source {
    /// The row's version, from 1, as it was when the load began.
    pub(crate) async fn load(&self) -> Result<u64, Down> {
        let mut began = State::default();
        self.0.send_modify(|state| {
            state.loads += 1;
            began = *state;
        });
        let is_free = |state: &State| {
            state.held.is_none_or(|(first, last)| !(first..=last).contains(&began.loads))
        };
        self.0.subscribe().wait_for(is_free).await.unwrap();
        if began.is_down { Err(Down) } else { Ok(began.writes + 1) }
    }

    pub(crate) fn write(&self) {
        self.0.send_modify(|state| state.writes += 1);
    }

    pub(crate) fn set_down(&self, is_down: bool) {
        self.0.send_modify(|state| state.is_down = is_down);
    }

    /// Holds up the next `loads` loads until [`release`](Self::release).
    pub(crate) fn hold(&self, loads: u64) {
        self.hold_after(0, loads);
    }

    /// The same, once `free` loads have passed.
    pub(crate) fn hold_after(&self, free: u64, loads: u64) {
        self.0.send_modify(|it| it.held = Some((it.loads + free + 1, it.loads + free + loads)));
    }

    pub(crate) fn release(&self) {
        self.0.send_modify(|state| state.held = None);
    }

    pub(crate) fn loads(&self) -> u64 {
        self.0.borrow().loads
    }

    pub(crate) async fn loads_reach(&self, loads: u64) {
        let mut changes = self.0.subscribe();
        let reached =
            tokio::time::timeout(super::secs(20), changes.wait_for(|state| state.loads >= loads))
                .await
                .is_ok();
        assert!(reached, "only {} of {loads} loads began", self.loads());
    }
}
