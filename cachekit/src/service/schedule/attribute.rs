//! The `cron` option. Public only for expansions.

#![allow(missing_docs, missing_debug_implementations)]

use super::{Job, Runners};
use crate::call::{Core, Missed, Scope, Verification};
use crate::expansion::{Miss, Subject, Target};
use crate::options::Placement;
use crate::{CacheService, Options};

/// The schedule of an annotated function, which this call is the one to start.
pub struct Cron<T> {
    core: std::sync::Arc<Core>,
    key: String,
    subject: Subject<'static, T>,
}

impl<T: 'static> Cron<T> {
    pub fn unstarted(subject: &Subject<'_, T>, key: &str) -> Option<Self> {
        let core =
            subject.target.with(|core| (!core.schedules.is_running(key)).then(|| core.clone()))?;
        let Subject { site, driver, instance, form, .. } = *subject;
        Some(Self {
            core,
            key: key.to_owned(),
            subject: Subject { target: Target::Global, site, driver, instance, form },
        })
    }

    pub fn start<F>(
        self,
        cron: &str,
        mut options: Options,
        run: impl Fn(Miss<T>) -> F + Send + 'static,
    ) where
        F: Future + Send + 'static,
    {
        let Self { core, key, subject } = self;
        // A tick is a `refresh`.
        options.policy.ignores_scopes = false;
        let runners = if options.policy.placement == Placement::Service {
            Runners::OneNode
        } else {
            Runners::EveryNode
        };
        let (site, name) = (subject.site, key.clone());
        let job: Job = Box::new(move |service: CacheService| {
            let (verification, scope) = (Verification::None, Scope::SkipsMemory);
            let mut miss = Miss::bypass(subject.form);
            miss.begin(
                &subject,
                &key,
                options.clone(),
                Missed { core: service.core, verification, scope, hash: 0 },
            );
            let load = run(miss);
            Box::pin(async move { drop(load.await) })
        });
        if let Err(error) = super::start(&core, cron, [name], runners, job) {
            core.recorder.error(site, &error);
        }
    }
}
