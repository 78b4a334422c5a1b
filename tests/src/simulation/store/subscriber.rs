//! The receiving end of the backplane.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use cachekit::store::{StoreFuture, Subscription};
use tokio::sync::Notify;

use super::{Cluster, Fault};
use crate::simulation::sleep;
use crate::simulation::world::Recorder;

/// The messages on their way to one subscriber, each with the time of its arrival.
pub(super) struct Inbox {
    node: usize,
    /// `None` once one was lost.
    messages: Mutex<Option<VecDeque<(u64, String)>>>,
    has_mail: Notify,
}

impl Inbox {
    /// A node that is cut off or deaf loses the message.
    pub(super) fn post(&self, message: &str, arrives: u64, fault: Option<Fault>) {
        let mut messages = self.messages.lock().unwrap();
        if matches!(fault, Some(Fault::CutOff(node, _) | Fault::Deaf(node)) if node == self.node) {
            *messages = None;
        } else if let Some(messages) = &mut *messages {
            messages.push_back((arrives, message.to_owned()));
            self.has_mail.notify_one();
        }
    }
}

/// Once it has lost a message it hears nothing more, as on a link that has gone silent.
pub(super) struct Subscriber {
    inbox: Arc<Inbox>,
    recorder: Arc<Recorder>,
}

impl Subscriber {
    pub(super) fn join(cluster: &Cluster, node: usize) -> Self {
        let messages = Mutex::new(Some(VecDeque::new()));
        let inbox = Arc::new(Inbox { node, messages, has_mail: Notify::new() });
        cluster.state().inboxes.push(inbox.clone());
        Self { inbox, recorder: cluster.recorder.clone() }
    }
}

impl Subscription for Subscriber {
    fn next(&mut self) -> StoreFuture<'_, String> {
        Box::pin(async {
            loop {
                let next =
                    self.inbox.messages.lock().unwrap().as_mut().and_then(VecDeque::pop_front);
                let Some((arrives, message)) = next else {
                    self.inbox.has_mail.notified().await;
                    continue;
                };
                if arrives > self.recorder.now() {
                    sleep(arrives - self.recorder.now()).await;
                }
                return Ok(message);
            }
        })
    }
}
