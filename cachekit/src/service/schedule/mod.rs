//! Refreshes on a cron schedule.

mod attribute;

use std::sync::{Arc, Mutex, Weak};

use cachekit_syntax::schedule::Schedule as Expression;
use tokio::runtime::Handle;
use tokio::task::AbortHandle;

pub use self::attribute::Cron;
use crate::call::{Context, Core, Mode};
use crate::clock::{Clock, Millis};
use crate::remote::Lane;
use crate::stats::UPKEEP;
use crate::sync::lock_registry;
use crate::task::{Boxed, OwnedTask};
use crate::{CacheService, Error};

/// A running schedule. Dropping the handle leaves it running for as long as its service lives.
///
/// Needs the feature `cron`.
#[derive(Debug)]
pub struct Schedule(Option<AbortHandle>);

impl Schedule {
    /// Stops the schedule, and cancels a run that is under way.
    pub fn stop(self) {
        self.0.iter().for_each(AbortHandle::abort);
    }
}

impl CacheService {
    /// Runs `job` on a schedule, as if inside [`refresh`](crate::refresh) and this service's
    /// [`scope`](Self::scope), so each cached call in it reloads and stores.
    ///
    /// Needs the feature `cron`.
    ///
    /// `cron` has five fields, or six with seconds first, or is a name such as `@daily`. Weekdays count from
    /// Sunday as 0. It may end with a time zone such as `Europe/Berlin`; the default is UTC. Of the nodes that schedule the same job, one runs each
    /// tick. A tick is skipped while an earlier run goes on, and while the store is down.
    ///
    /// ```
    /// # #[cachekit::cacheable("rates")] async fn rates() -> Vec<f64> { Vec::new() }
    /// # #[tokio::main] async fn main() -> Result<(), cachekit::Error> {
    /// # let cache = cachekit::CacheService::default();
    /// let schedule = cache.schedule("*/5 * * * *", || rates())?;
    /// schedule.stop();
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// If `cron` is wrong, or there is no tokio runtime.
    pub fn schedule<J, F>(&self, cron: &str, job: J) -> Result<Schedule, Error>
    where
        J: Fn() -> F + Send + 'static,
        F: Future + Send + 'static,
    {
        // Nodes know a job by the function that defines it and its place among that function's.
        let names = (0..).map(|ordinal| format!("{} {cron} {ordinal}", std::any::type_name::<J>()));
        let job: Job = Box::new(move |_| {
            let run = job();
            Box::pin(async move { drop(run.await) })
        });
        start(&self.core, cron, names, Runners::OneNode, job)
    }
}

/// Called inside the run's context.
type Job = Box<dyn Fn(CacheService) -> Boxed<'static, ()> + Send>;

#[derive(Clone, Copy)]
enum Runners {
    OneNode,
    EveryNode,
}

/// Starts a schedule under the first of `names` that is not running, if there is one.
fn start(
    core: &Arc<Core>,
    cron: &str,
    names: impl IntoIterator<Item = String>,
    runners: Runners,
    job: Job,
) -> Result<Schedule, Error> {
    let expression = Expression::parse(cron)
        .map_err(|cause| Error::config(format!("the schedule {cron:?} is wrong: {cause}")))?;
    if let Some(doubt) = &expression.doubt {
        tracing::warn!(target: "cachekit::settings", "in the schedule {cron:?}, {doubt}");
    }
    let clock = core.settings.clock.clone();
    let first = expression
        .next_after(clock.wall())
        .ok_or_else(|| Error::config(format!("the schedule {cron:?} never fires")))?;
    let runtime =
        Handle::try_current().map_err(|_| Error::config("a schedule needs a tokio runtime"))?;
    let spawn = |name| {
        let ticker = Ticker { core: Arc::downgrade(core), name, expression, clock, runners };
        runtime.spawn(ticker.run(first, job))
    };
    Ok(Schedule(core.schedules.start(names, spawn)))
}

struct Ticker {
    core: Weak<Core>,
    name: String,
    expression: Expression,
    clock: Clock,
    runners: Runners,
}

impl Ticker {
    async fn run(self, first: Millis, job: Job) {
        let job = Arc::new(Mutex::new(job));
        let mut next = Some(first);
        while let Some(tick) = next {
            self.clock.sleep_until(tick).await;
            let Some(core) = self.core.upgrade() else { return };
            if core.is_enabled() {
                self.run_tick(core, tick, job.clone()).await;
            }
            next = self.expression.next_after(self.clock.wall().max(tick));
        }
    }

    async fn run_tick(&self, core: Arc<Core>, tick: Millis, job: Arc<Mutex<Job>>) {
        let context = Context::default()
            .with_service(core.clone())
            .changed(|it| it.mode = Mode::new_refresh());
        let service = CacheService { core: core.clone() };
        let run = async move {
            // A task of its own, so that a panic ends one run and not the schedule.
            let task = tokio::spawn(context.around(async move {
                let run = lock_registry(&job)(service);
                run.await;
            }));
            let _stop = OwnedTask::from(task.abort_handle());
            if task.await.is_err() {
                tracing::warn!(target: "cachekit", "a scheduled run panicked");
            }
        };
        match (&core.remote, self.runners) {
            // A failure is counted, and the next tick tries again.
            (Some(remote), Runners::OneNode) => {
                drop(remote.session(&UPKEEP, Lane::Fill).run_once(&self.name, tick, run).await)
            }
            _ => run.await,
        }
    }
}
