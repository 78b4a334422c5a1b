use std::sync::Arc;

use super::StoreFuture;

/// Publish and subscribe between the nodes of a service, so that their local tiers follow writes.
///
/// A channel is any text. A message is text of at most 4,000 bytes without NUL. Subscribers,
/// the publisher's own included, hear messages in the order published. A subscription that may
/// have missed one must fail rather than go on.
pub trait Backplane: Send + Sync + 'static {
    /// Sends `message` to the channel's subscribers.
    fn publish<'a>(&'a self, channel: &'a str, message: &'a str) -> StoreFuture<'a, ()>;

    /// Subscribes. Every message published after this returns must be heard.
    ///
    /// An error of the kind [`Unsupported`](crate::ErrorKind::Unsupported) says that this server
    /// turns out to have no backplane. The local tier is then bounded by its own TTL.
    fn subscribe<'a>(&'a self, channel: &'a str) -> StoreFuture<'a, Box<dyn Subscription>>;
}

/// The messages of one channel. Dropping it unsubscribes.
pub trait Subscription: Send {
    /// The next message, or an error once the link is lost. The subscription is dropped after an
    /// error, and after this future is cancelled.
    fn next(&mut self) -> StoreFuture<'_, String>;
}

impl<B: Backplane + ?Sized> Backplane for Arc<B> {
    fn publish<'a>(&'a self, channel: &'a str, message: &'a str) -> StoreFuture<'a, ()> {
        (**self).publish(channel, message)
    }

    fn subscribe<'a>(&'a self, channel: &'a str) -> StoreFuture<'a, Box<dyn Subscription>> {
        (**self).subscribe(channel)
    }
}
