//! What the load of an HTTP page needs beyond that of a function. It has one key.

use std::pin::Pin;

use smol_str::SmolStr;

use super::{Call, Context, Load};
use crate::value::Value;

impl Load {
    /// The value that it is to replace.
    pub(crate) fn cached(&self) -> Option<&Value> {
        Some(&self.keys.first()?.cached.as_ref()?.value)
    }

    /// Awaits more of a body that [`run`](Self::run) has begun.
    pub(crate) async fn run_on<F: Future>(&mut self, body: Pin<&mut F>) -> F::Output {
        let frame = self.caller.frame(&self.call).clone();
        self.body_context().enter(frame.watch(body)).await
    }

    /// Makes the new value depend on all that the cached one does, and gives that.
    ///
    /// It is read afresh, since only evictions from the body's start on are in the journal.
    pub(crate) async fn build_on_cached(&mut self) -> Option<Value> {
        let inside = Call { context: self.body_context(), ..self.call.clone() };
        let key = self.keys.first()?;
        let mut cached = inside.look_at(key.query()).await.cached?;
        if let Some(inherited) = &mut cached.inherited {
            for tag in &key.tags {
                inherited.remove_own(tag);
            }
        }
        inside.inherit_from(&cached);
        Some(cached.value)
    }

    /// Tags that the body adds.
    pub(crate) fn add_late_tags(&mut self, tags: &[SmolStr]) {
        self.call.context.depend_on(tags);
        self.keys.iter_mut().for_each(|key| key.add_late_tags(tags));
    }

    fn body_context(&mut self) -> Context {
        self.call.context.inside(self.caller.frame(&self.call), self.leases.is_some())
    }
}
