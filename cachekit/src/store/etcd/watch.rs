//! The backplane: each message is a put to the channel's key, which subscribers watch.

use std::collections::VecDeque;

use etcd_client::{EventType, WatchStream};

use super::link::{Link, failure};
use crate::Error;
use crate::store::{Backplane, StoreFuture, Subscription};

impl Backplane for Link {
    fn publish<'a>(&'a self, channel: &'a str, message: &'a str) -> StoreFuture<'a, ()> {
        Box::pin(self.call(move |member| async move {
            member.kv().put(channel, message, None).await.map(drop)
        }))
    }

    fn subscribe<'a>(&'a self, channel: &'a str) -> StoreFuture<'a, Box<dyn Subscription>> {
        Box::pin(async move {
            let stream = self
                .call(
                    |member| async move { member.client.watch_client().watch(channel, None).await },
                )
                .await?;
            let mut watch = Watch { stream, heard: VecDeque::new() };
            // The first reply says that the watch exists.
            watch.receive().await?;
            Ok(Box::new(watch) as _)
        })
    }
}

struct Watch {
    stream: WatchStream,
    heard: VecDeque<String>,
}

impl Watch {
    async fn receive(&mut self) -> Result<(), Error> {
        let reply = self
            .stream
            .message()
            .await
            .map_err(failure)?
            .ok_or_else(|| Error::unavailable("the watch was closed"))?;
        if reply.canceled() {
            return Err(Error::unavailable(format!(
                "the watch was cancelled: {}",
                reply.cancel_reason()
            )));
        }
        let puts = reply
            .events()
            .iter()
            .filter(|event| event.event_type() == EventType::Put)
            .filter_map(|event| event.kv());
        self.heard.extend(puts.map(|item| String::from_utf8_lossy(item.value()).into_owned()));
        Ok(())
    }
}

impl Subscription for Watch {
    fn next(&mut self) -> StoreFuture<'_, String> {
        Box::pin(async {
            loop {
                match self.heard.pop_front() {
                    Some(message) => return Ok(message),
                    None => self.receive().await?,
                }
            }
        })
    }
}
