//! The task that polls a log and evicts.
//!
//! Every node reads the log for itself, since each has entries in process. But only one need evict from a
//! store that they share. A node that finds changes looks at the [bookmark](super::bookmark). If that has
//! moved on, another node is doing the work, and this one evicts in its own process and *stands by*.
//! Otherwise it claims the bookmark, evicts, and moves it.
//!
//! Evictions that fail are left to the backlog, and the node is *in debt* until that has drained. It reads
//! on meanwhile, so that it evicts nothing twice, but does not move the bookmark.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

use super::bookmark::Bookmark;
use super::progress::{Answer, Following, Progress};
use super::target::{self, Shortfall};
use super::{Changes, Log, Look, Pace, Position};
use crate::call::Core;
use crate::clock::Backoff;
use crate::names::Eviction;
use crate::{Error, task};

/// A position is saved after every eviction, and otherwise this often.
const SAVE_INTERVAL: Duration = Duration::from_secs(2);

/// A `catch_up` that waits for another node looks again after a quarter of its wait so far, within these.
const QUICKEST_LOOK: Duration = Duration::from_millis(1);
const SLOWEST_LOOK: Duration = Duration::from_millis(50);

/// By then every node has seen what this one had when it began to wait.
const NOTICED_WITHIN: Duration = Duration::from_secs(2);

pub(crate) struct Follower<L: Log> {
    log: L,
    core: Arc<Core>,
    progress: Arc<Progress>,
    bookmark: Bookmark,
    /// All changes up to it are gone from the store and from this process, apart from the `debt`.
    position: Option<L::Position>,
    debt: Option<Debt<L::Position>>,
    /// The polls whose changes, up to these positions, were left to another node and are not known to be
    /// gone: the earliest, and each that was made for a `catch_up`.
    awaited: VecDeque<(Poll, L::Position)>,
    saved_at: Instant,
}

#[derive(Clone, Copy)]
struct Poll {
    began: Instant,
    /// How many calls of `catch_up` there had been.
    asked: u64,
}

struct Debt<P> {
    since: Option<P>,
    shortfall: Shortfall,
}

/// Who sees to the changes that a poll has found.
enum Evictor {
    ThisNode,
    /// It has done so.
    Another,
    /// It has yet to, but may be done with those of an earlier poll.
    AnotherSoon {
        done: Option<Poll>,
    },
}

impl<L: Log> Follower<L> {
    /// It goes on from the store's bookmark of this `name`, if there is one. `all` is all that the log
    /// could name.
    pub(crate) async fn new(
        log: L,
        name: String,
        all: &[Eviction],
        core: Arc<Core>,
        progress: Arc<Progress>,
    ) -> Result<Self, Error> {
        let mut bookmark = Bookmark::new(core.clone(), name);
        let position = bookmark.read().await?;
        position.iter().for_each(|position| log.release(position));
        // The store's position says nothing of what this process has kept so far.
        core.memory.evict(all);
        let (awaited, saved_at) = (VecDeque::new(), Instant::now());
        Ok(Self { log, core, progress, bookmark, position, debt: None, awaited, saved_at })
    }

    pub(crate) fn start(self, pace: Pace) -> Following {
        let (sender, answers) = watch::channel(Answer { asked: 0, outcome: Ok(()) });
        Following::new(self.progress.clone(), answers, tokio::spawn(self.run(pace, sender)))
    }

    async fn run(mut self, pace: Pace, answers: watch::Sender<Answer>) {
        let mut backoff = Backoff::default();
        loop {
            let poll = self.begin_poll();
            let heard = self.awaited.back().map_or(answers.borrow().asked, |(last, _)| last.asked);
            let look = if poll.asked > heard { Look::Thorough } else { Look::Quick };
            let polled = self.poll(poll, look).await;
            let pause = match polled {
                Err(_) => None,
                Ok(Evictor::ThisNode) => Some(pace.interval),
                Ok(_) if target::has_backplane(&self.core) => Some(pace.standing_by()),
                Ok(_) => Some(pace.interval),
            };

            let done = if let Ok(Evictor::AnotherSoon { done }) = polled {
                done
            } else {
                self.awaited.clear();
                Some(poll)
            };
            if let Some(Poll { began, asked }) = done {
                let evicted = polled.and_then(|_| self.check_debt());
                evicted.iter().for_each(|()| self.log.note_evicted(began));
                // While one trigger is out of order, the others' changes are still evicted.
                let outcome = evicted.and_then(|()| self.log.check());
                self.progress.note(began, &outcome);
                answers.send_replace(Answer { asked, outcome });
            }
            let Some(pause) = pause else {
                backoff.pause().await;
                continue;
            };
            backoff = Backoff::default();
            let answered = answers.borrow().asked;
            match self.awaited.iter().find(|(it, _)| it.asked > answered) {
                Some((unanswered, _)) => self.await_another(unanswered.began).await,
                None => self.progress.pause_until(poll.began + pause).await,
            }
        }
    }

    fn begin_poll(&self) -> Poll {
        Poll { began: Instant::now(), asked: self.progress.asked.load(SeqCst) }
    }

    /// Waits until the node that is at work has stopped. A `catch_up` that comes meanwhile gets its position
    /// at once, so that it need not wait for changes after that.
    async fn await_another(&mut self, since: Instant) {
        tokio::time::sleep(QUICKEST_LOOK).await;
        while self.bookmark.is_still_claimed().await {
            let (poll, Some((last, from))) = (self.begin_poll(), self.awaited.back()) else {
                return;
            };
            if poll.asked > last.asked {
                let Ok(later) = self.log.read(Some(from), Look::Thorough).await else {
                    return;
                };
                self.awaited.push_back((poll, later.end));
            }
            let pause = (since.elapsed() / 4).clamp(QUICKEST_LOOK, SLOWEST_LOOK);
            self.progress.pause_until(Instant::now() + pause).await;
        }
    }

    fn check_debt(&self) -> Result<(), Error> {
        self.debt.as_ref().map_or(Ok(()), |debt| Err(debt.shortfall.error.duplicate()))
    }

    async fn poll(&mut self, poll: Poll, look: Look) -> Result<Evictor, Error> {
        self.settle_debt(look).await;
        let mut changes = self.log.read(self.position.as_ref(), look).await?;
        let wanted = changes.end.clone();
        let is_shared = target::shares_evictions(&self.core) && self.debt.is_none();
        let saved = match is_shared && !changes.evictions.is_empty() {
            true => self.bookmark.read().await.ok(),
            false => None,
        };
        if let Some(saved) = saved {
            let saved = saved.map(|saved| self.position.iter().fold(saved, Position::completed_by));
            let has_moved = self.adopt(saved.clone(), &mut changes).await?;
            if has_moved && self.has_reached(&wanted) {
                return Ok(Evictor::Another);
            }
            if has_moved || !(self.bookmark.claim().await || self.waits_in_vain(&saved)) {
                // Only a position from the bookmark shows that another node's work is done.
                let is_done = |(_, it): &&(_, _)| has_moved && self.has_reached(it);
                let count = self.awaited.iter().take_while(is_done).count();
                let done = self.awaited.drain(..count).next_back().map(|(poll, _)| poll);
                if self.awaited.back().is_none_or(|(last, _)| last.asked < poll.asked) {
                    self.awaited.push_back((poll, wanted));
                }
                return Ok(Evictor::AnotherSoon { done });
            }
        }
        self.evict(changes).await;
        Ok(Evictor::ThisNode)
    }

    /// Whether the node at work keeps saving positions that this one cannot adopt. It does if a table is
    /// truncated again before each eviction of it has ended.
    fn waits_in_vain(&self, saved: &Option<L::Position>) -> bool {
        let is_late = |(it, _): &(Poll, _)| self.bookmark.is_from_after(it.began + NOTICED_WITHIN);
        *saved != self.position && self.awaited.front().is_some_and(is_late)
    }

    /// Once the backlog has drained, it goes back for what found no room there.
    async fn settle_debt(&mut self, look: Look) {
        let Some(remote) = self.core.remote.as_ref().filter(|_| self.debt.is_some()) else {
            return;
        };
        if look == Look::Thorough {
            // What is still pending afterwards says how that went.
            let _ = remote.retry_all().await;
        }
        let settled = self.debt.take_if(|_| remote.retries.pending() == 0);
        if let Some(debt) = settled.filter(|debt| debt.shortfall.is_unqueued) {
            self.position = debt.since;
        }
    }

    /// Moves on to the `saved` position if that is further, and says whether it was.
    async fn adopt(
        &mut self,
        saved: Option<L::Position>,
        changes: &mut Changes<L::Position>,
    ) -> Result<bool, Error> {
        let is_further =
            |saved: &_| self.position.as_ref().is_none_or(|it| it.precedes(saved) && it != saved);
        let Some(saved) = saved.filter(is_further) else { return Ok(false) };
        if !saved.precedes(&changes.end) {
            *changes = self.log.read(self.position.as_ref(), Look::Quick).await?;
        }
        // If it still lies ahead, it is from before the database was restored.
        if !saved.precedes(&changes.end) || !saved.agrees_with(&changes.end) {
            return Ok(false);
        }
        // Only now, since a reader could have copied the old records until they were gone.
        target::forget(&self.core, &changes.evictions);
        self.log.release(&saved);
        self.position = Some(saved);
        Ok(true)
    }

    fn has_reached(&self, position: &L::Position) -> bool {
        self.position.as_ref().is_some_and(|own| position.precedes(own))
    }

    async fn evict(&mut self, Changes { evictions, widenings, end }: Changes<L::Position>) {
        let was_in_debt = self.debt.is_some();
        if !evictions.is_empty() {
            let evicting = target::evict(&self.core, &evictions);
            if let Err(mut shortfall) = task::race(evicting, self.bookmark.keep_claim()).await {
                let earlier = self.debt.take();
                shortfall.is_unqueued |=
                    earlier.as_ref().is_some_and(|it| it.shortfall.is_unqueued);
                let since = earlier.map_or(self.position.take(), |debt| debt.since);
                self.debt = Some(Debt { since, shortfall });
            }
            self.core.recorder.feeds.count_widenings(widenings);
        }

        match &self.debt {
            Some(_) if was_in_debt => {}
            Some(debt) => self.bookmark.save(debt.since.as_ref()).await,
            None if evictions.is_empty() && self.saved_at.elapsed() < SAVE_INTERVAL => {}
            None => {
                match evictions.is_empty() {
                    true => self.bookmark.keep_up(&end).await,
                    false => self.bookmark.save(Some(&end)).await,
                }
                self.saved_at = Instant::now();
                self.log.release(&end);
            }
        }
        self.position = Some(end);
    }
}
