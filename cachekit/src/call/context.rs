//! What a cached call inherits from the futures and the functions around it.
//!
//! It lies in a thread-local while they run: a future puts it there for each poll.

use std::cell::RefCell;
use std::mem::ManuallyDrop;
use std::pin::Pin;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::task::Poll;

use pin_project_lite::pin_project;

use super::{Core, Transaction};
use crate::clock::Expiry;
use crate::flight::{Frame, ServiceId};
use crate::memory::{Memory, Tier};
use crate::remote::format::journal::Position;
use crate::sync::lock_registry;

crate::sync::thread_local! {
    /// It is empty between calls. Without a destructor, it is still there for those of other thread-locals.
    static CURRENT: ManuallyDrop<RefCell<Context>> =
        const { ManuallyDrop::new(RefCell::new(Context { service: None, scopes: None, frame: None })) };
}

static NO_SCOPES: Scopes = Scopes {
    mode: Mode::Normal,
    request: None,
    transaction: None,
    is_untracked: false,
    store_depth: 0,
    store_position: None,
};

#[derive(Clone, Default)]
pub(crate) struct Context {
    /// Stands in for the global and the named services.
    pub(crate) service: Option<Arc<Core>>,
    scopes: Option<Arc<Scopes>>,
    /// The innermost load that this call is part of.
    pub(super) frame: Option<Arc<Frame>>,
}

/// What most calls do without.
#[derive(Clone)]
pub(crate) struct Scopes {
    pub(crate) mode: Mode,
    pub(crate) request: Option<Arc<RequestScope>>,
    pub(crate) transaction: Option<Arc<Transaction>>,
    /// What this call reads is no dependency of the innermost load.
    pub(crate) is_untracked: bool,
    /// How many of the loads around this call will write to a store.
    pub(super) store_depth: u32,
    /// Where that store's journal was before the innermost of those began.
    pub(super) store_position: Option<(ServiceId, Position)>,
}

/// Of two nested modes, the later one here wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Mode {
    Normal,
    /// With a number that tells one scope from another.
    Refresh(u64),
    Bypass,
}

impl Mode {
    pub(crate) fn new_refresh() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self::Refresh(NEXT.fetch_add(1, Relaxed))
    }

    pub(super) fn number(self) -> Option<u64> {
        if let Self::Refresh(number) = self { Some(number) } else { None }
    }
}

impl Context {
    #[inline]
    pub(crate) fn current() -> Self {
        Self::with(Self::clone).unwrap_or_default()
    }

    /// Shows `read` the context. `None` where there is none, which is the common case.
    #[inline]
    pub(crate) fn with<R>(read: impl FnOnce(&Self) -> R) -> Option<R> {
        let read = |current: &ManuallyDrop<RefCell<Self>>| {
            let current = current.try_borrow().ok()?;
            (!current.is_bare() || current.frame.is_some()).then(|| read(&current))
        };
        CURRENT.try_with(read).ok().flatten()
    }

    /// Makes this the thread's context until the guard is dropped.
    #[inline]
    pub(super) fn enter(&mut self) -> impl Drop + use<'_> {
        self.swap();
        scopeguard::guard(self, Self::swap)
    }

    #[inline]
    fn swap(&mut self) {
        let _ = CURRENT.try_with(|current| {
            if let Ok(mut current) = current.try_borrow_mut() {
                std::mem::swap(self, &mut current);
            }
        });
    }

    /// Runs `future` in this context, wherever it is polled.
    pub(crate) fn around<F: Future>(self, future: F) -> impl Future<Output = F::Output> + use<F> {
        Scoped { derive: None::<fn(Self) -> Self>, context: self, future: Some(future) }
    }

    #[inline]
    pub(crate) fn scopes(&self) -> &Scopes {
        self.scopes.as_deref().unwrap_or(&NO_SCOPES)
    }

    pub(crate) fn with_service(self, service: Arc<Core>) -> Self {
        Self { service: Some(service), ..self }
    }

    pub(crate) fn changed(mut self, change: impl FnOnce(&mut Scopes)) -> Self {
        let mut scopes = self.scopes().clone();
        change(&mut scopes);
        self.scopes = Some(Arc::new(scopes));
        self
    }

    /// The innermost that has not ended.
    #[inline]
    pub(crate) fn transaction(&self) -> Option<Arc<Transaction>> {
        Transaction::still_open(self.scopes.as_ref()?.transaction.as_ref()?)
    }

    /// For `ignore_scopes`. If it is `untracked` too, it is no part of a value for the store, and may lag.
    pub(super) fn outside_scopes(self) -> Self {
        if self.scopes.is_none() {
            return self;
        }
        self.changed(|it| {
            (it.mode, it.transaction) = (Mode::Normal, None);
            if it.is_untracked {
                (it.store_depth, it.store_position) = (0, None);
            }
        })
    }

    /// What work that outlives its caller keeps.
    pub(super) fn detached(&self) -> Self {
        self.clone()
            .changed(|it| (it.mode, it.request, it.transaction) = (Mode::Normal, None, None))
    }

    /// The context of a body that runs in `frame`.
    pub(super) fn inside(&self, frame: &Arc<Frame>) -> Self {
        let (service, scopes) = (self.service.clone(), self.scopes.clone());
        let body = Self { service, scopes, frame: Some(frame.clone()) };
        if body.scopes().is_untracked { body.changed(|it| it.is_untracked = false) } else { body }
    }

    /// Whether it has no more than a frame.
    #[inline]
    pub(super) fn is_bare(&self) -> bool {
        self.service.is_none() && self.scopes.is_none()
    }

    /// The same for a body whose value goes to the store of `service`.
    pub(super) fn inside_store_load(&self, frame: &Arc<Frame>, position: Option<Position>) -> Self {
        self.inside(frame).changed(|scopes| {
            scopes.store_depth += 1;
            let own = position.map(|position| (frame.service, position));
            scopes.store_position = own.or(scopes.store_position);
        })
    }

    /// The load that depends on whatever is read here.
    #[inline]
    pub(crate) fn dependent(&self) -> Option<&Arc<Frame>> {
        self.frame.as_ref().filter(|_| !self.scopes().is_untracked)
    }

    pub(crate) fn depend_on(&self, names: impl IntoIterator<Item: AsRef<str>>) {
        let Some(frame) = self.dependent() else { return };
        // The names may come from cached calls, so no lock is held between them.
        for name in names {
            frame.note(frame.service, Expiry::NEVER, |reads| reads.names.add(name.as_ref(), None));
        }
    }

    /// Nothing is stored of the innermost load, or of those that are built on it.
    pub(crate) fn taint(&self) {
        if let Some(frame) = &self.frame {
            frame.note(frame.service, Expiry::NEVER, |reads| reads.is_tainted = true);
        }
    }

    /// A cached call has asked `service` for `key`, or has asked none.
    #[inline]
    pub(crate) fn note_asked(
        &self,
        service: Option<ServiceId>,
        key: &str,
        tags: &[impl AsRef<str>],
    ) {
        if let Some(frame) = self.dependent() {
            frame.note(service.unwrap_or(frame.service), Expiry::NEVER, |reads| {
                reads.names.add_key(key);
                tags.iter().for_each(|tag| reads.names.add(tag.as_ref(), None));
            });
        }
    }

    /// Where `request` entries live. A value for the store is not built from those of a scope that
    /// was opened before its load began, since they may lag.
    pub(super) fn request_tier(&self, core: &Core) -> Option<Arc<Tier>> {
        let Scopes { request, store_depth, .. } = self.scopes();
        let scope = request
            .as_ref()
            .filter(|it| core.remote.is_none() || *store_depth <= it.store_depth)?;
        let mut tiers = lock_registry(&scope.tiers);
        if let Some((_, tier)) = tiers.iter().find(|(owner, _)| Arc::ptr_eq(owner, &core.memory)) {
            return Some(tier.clone());
        }
        let tier = Arc::new(core.memory.request_tier());
        tiers.push((core.memory.clone(), tier.clone()));
        Some(tier)
    }
}

/// Runs `future` in the context that `derive` makes of the one in which it is first polled.
///
/// An `async fn` would hold `future` twice: once as its argument, and once while awaiting it.
pub(crate) fn scoped<F: Future>(
    derive: impl FnOnce(Context) -> Context,
    future: F,
) -> impl Future<Output = F::Output> {
    Scoped { derive: Some(derive), context: Context::default(), future: Some(future) }
}

pin_project! {
    struct Scoped<F, D> {
        derive: Option<D>,
        context: Context,
        #[pin]
        future: Option<F>,
    }

    impl<F, D> PinnedDrop for Scoped<F, D> {
        // The future's destructors may make cached calls too.
        fn drop(this: Pin<&mut Self>) {
            let mut this = this.project();
            let _entered = this.derive.is_none().then(|| this.context.enter());
            this.future.set(None);
        }
    }
}

impl<F: Future, D: FnOnce(Context) -> Context> Future for Scoped<F, D> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, task: &mut std::task::Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        if let Some(derive) = this.derive.take() {
            *this.context = derive(Context::current());
        }
        let _entered = this.context.enter();
        this.future.as_pin_mut().map_or(Poll::Pending, |future| future.poll(task))
    }
}

/// Where the entries with the option `request` live.
pub(crate) struct RequestScope {
    /// [`Scopes::store_depth`] when it was opened.
    store_depth: u32,
    /// One for each service used, since each hears its own evictions.
    tiers: Mutex<Vec<(Arc<Memory>, Arc<Tier>)>>,
}

impl RequestScope {
    pub(crate) fn inside(scopes: &Scopes) -> Self {
        Self { store_depth: scopes.store_depth, tiers: Mutex::default() }
    }
}
