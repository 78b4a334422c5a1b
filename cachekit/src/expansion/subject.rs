use std::time::Duration;

use smol_str::SmolStr;

use super::Target;
use crate::engine::{Call, Probe};
use crate::local::Reader;
use crate::options::Placement;
use crate::stats::Site;
use crate::value::{Form, Instance};
use crate::{Options, clock};

/// Who is calling which service, for a value of what type.
pub struct Subject<'a, T> {
    pub target: Target<'a>,
    pub site: &'static Site,
    pub instance: Instance,
    pub form: Form<T>,
}

impl<T> Subject<'_, T> {
    /// The options that a hit depends on come apart from the rest, which only a miss evaluates.
    #[inline]
    pub fn hit(
        &self,
        key: &str,
        tags: &[impl AsRef<str>],
        version: u32,
        placement: Placement,
        refresh_after: Option<Duration>,
    ) -> Option<T>
    where
        T: 'static,
    {
        let reader = Reader { version, instance: self.instance, tags };
        let probe = Probe {
            site: self.site,
            key,
            reader,
            placement,
            refresh_after: refresh_after.map(clock::millis),
        };
        self.target.with(|core| core.hit(&probe, |value| self.form.clone_value(value)))
    }

    pub(crate) fn call(&self, options: Options) -> (Call, Vec<SmolStr>) {
        (
            Call::new(
                self.target.core(),
                self.site,
                options.policy,
                self.instance,
                self.form.wanted(),
            ),
            options.tags,
        )
    }
}
