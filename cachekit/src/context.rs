//! What a cached call inherits from the futures around it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::engine::Core;
use crate::scopes::{Deferred, RequestScope};

tokio::task_local! {
    static CONTEXT: Context;
}

#[derive(Clone, Default)]
pub(crate) struct Context {
    /// Stands in for the global and the named services.
    pub(crate) service: Option<Arc<Core>>,
    pub(crate) mode: Mode,
    pub(crate) request: Option<Arc<RequestScope>>,
    pub(crate) deferred: Option<Arc<Deferred>>,
    /// The innermost load that this call is part of.
    pub(crate) frame: Option<Arc<Frame>>,
}

/// Of two nested modes, the later one here wins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Mode {
    #[default]
    Normal,
    Refresh,
    Bypass,
}

impl Context {
    pub(crate) fn current() -> Self {
        CONTEXT.try_with(Self::clone).unwrap_or_default()
    }

    /// Shows `read` the context. `None` where there is none, which is the common case.
    #[inline]
    pub(crate) fn with<R>(read: impl FnOnce(&Self) -> R) -> Option<R> {
        CONTEXT.try_with(read).ok()
    }

    pub(crate) fn enter<F: Future>(self, future: F) -> impl Future<Output = F::Output> + use<F> {
        CONTEXT.scope(self, future)
    }

    /// What work that outlives its caller keeps.
    pub(crate) fn detached(&self) -> Self {
        Self { service: self.service.clone(), frame: self.frame.clone(), ..Self::default() }
    }

    #[inline]
    pub(crate) fn shared_depth(&self) -> u32 {
        self.frame.as_ref().map_or(0, |frame| frame.shared_depth)
    }

    /// Keeps the enclosing loads from storing what they build on an expired value.
    pub(crate) fn taint(&self) {
        self.frames().for_each(|frame| frame.tainted.store(true, SeqCst));
    }

    pub(crate) fn is_inside(&self, load: &Frame) -> bool {
        self.frames().any(|frame| std::ptr::eq(frame, load))
    }

    fn frames(&self) -> impl Iterator<Item = &Frame> {
        std::iter::successors(self.frame.as_deref(), |frame| frame.parent.as_deref())
    }
}

/// One run of a body whose result may be stored.
pub(crate) struct Frame {
    parent: Option<Arc<Frame>>,
    /// How many of this load and those around it write to a store.
    shared_depth: u32,
    tainted: AtomicBool,
}

impl Frame {
    pub(crate) fn inside(context: &Context, writes_to_store: bool) -> Arc<Self> {
        Arc::new(Self {
            parent: context.frame.clone(),
            shared_depth: context.shared_depth() + u32::from(writes_to_store),
            tainted: AtomicBool::new(false),
        })
    }

    pub(crate) fn is_tainted(&self) -> bool {
        self.tainted.load(SeqCst)
    }
}
