//! Readers with one template and different names for their service. They are *rivals*: their author takes
//! them to be apart, but that holds only while the names lead to different keys.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::Target;
use crate::call::Core;
use crate::options::Placement;
use crate::sync::lock_registry;

/// Those that have been called.
static READERS: Mutex<Vec<&Reader>> = Mutex::new(Vec::new());

const UNCHECKED: usize = 0;
const WITHOUT_RIVALS: usize = 1;

pub struct Reader {
    function: &'static str,
    /// Its template, without the names of the placeholders.
    outline: &'static str,
    /// `None` is the global one.
    service: Option<&'static str>,
    placement: Placement,
    /// One of the constants, or the address of the service on which it was last checked.
    checked_on: AtomicUsize,
}

impl Reader {
    pub const fn new(
        function: &'static str,
        outline: &'static str,
        service: Option<&'static str>,
        placement: Placement,
    ) -> Self {
        Self { function, outline, service, placement, checked_on: AtomicUsize::new(UNCHECKED) }
    }

    #[inline]
    pub fn look_for_rivals(&'static self) {
        if self.checked_on.load(Relaxed) != WITHOUT_RIVALS {
            self.check();
        }
    }

    #[inline(never)]
    fn check(&'static self) {
        let is_checked =
            |core: &Arc<Core>| self.checked_on.load(Relaxed) == Arc::as_ptr(core).addr();
        let Some(core) = self.target().with(|core| (!is_checked(core)).then(|| core.clone()))
        else {
            return;
        };
        let mut readers = lock_registry(&READERS);
        let is_rival = |it: &&Self| it.outline == self.outline && it.service != self.service;
        let rivals = Vec::from_iter(readers.iter().copied().filter(is_rival));
        if !readers.iter().any(|&it| std::ptr::eq(it, self)) {
            readers.push(self);
            rivals.iter().for_each(|rival| rival.checked_on.store(UNCHECKED, Relaxed));
        }
        let checked_on = if rivals.is_empty() { WITHOUT_RIVALS } else { Arc::as_ptr(&core).addr() };
        self.checked_on.store(checked_on, Relaxed);
        drop(readers);

        for rival in rivals {
            let use_the_store = [self, rival].iter().all(|it| it.placement == Placement::Service);
            let shares_keys = |other: Arc<Core>| {
                Arc::ptr_eq(&core, &other) || use_the_store && core.may_share_records_with(&other)
            };
            if rival.target().installed().is_some_and(shares_keys) {
                core.warn_of_shared_keys(self.outline, [rival.describe(), self.describe()]);
            }
        }
    }

    fn target(&self) -> Target<'static> {
        self.service.map_or(Target::Global, Target::Named)
    }

    fn describe(&self) -> String {
        match self.service {
            Some(name) => format!("`{}` with `cache = {name:?}`", self.function),
            None => format!("`{}` on the global service", self.function),
        }
    }
}
