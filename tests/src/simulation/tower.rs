//! Many cached layers over an item, shared and `local`, of which only the item is ever evicted.

use cachekit::cacheable;
use fastrand::Rng;

use super::database::View;
use super::row::Row;
use super::service::{Down, Service};

/// The rows that have a tower, the first twice as popular.
pub(super) const ROWS: [u64; 5] = [0, 0, 1, 2, 5];

/// Layers count from 1. Each calls the one below it, and the first calls the item.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Tower {
    pub(super) height: u8,
    /// A bit for each layer that has the option `local`.
    local: u16,
    /// A bit for each layer that also calls the one below that, so that two paths lead there.
    diamonds: u16,
    /// The diamond that makes its two calls one after the other. The others make them at once.
    in_turn: u8,
}

#[derive(Clone, Copy)]
enum Calls {
    One,
    TwoAtOnce,
    TwoInTurn,
}

impl Tower {
    pub(super) fn random(random: &mut Rng) -> Self {
        let local = if random.u8(..5) == 0 { 0 } else { random.u16(..) };
        let (height, diamonds) = (random.u8(6..=9), random.u16(..) & random.u16(..));
        Self { height, local, diamonds, in_turn: random.u8(2..=4) }
    }

    pub(super) fn is_local(self, layer: u8) -> bool {
        self.local >> layer & 1 == 1
    }

    pub(super) fn has_local_below(self, layer: u8) -> bool {
        (1..layer).any(|below| self.is_local(below))
    }

    fn calls(self, layer: u8) -> Calls {
        match layer {
            _ if layer == self.in_turn => Calls::TwoInTurn,
            2.. if self.diamonds >> layer & 1 == 1 => Calls::TwoAtOnce,
            _ => Calls::One,
        }
    }

    /// How long a call of `layer` takes if nothing is cached, where the item takes `body` and each
    /// call on the way takes `overhead` more.
    pub(super) fn uncached(self, layer: u8, body: u64, overhead: u64) -> u64 {
        if layer == 0 {
            return body + overhead;
        }
        let below = |steps| self.uncached(layer - steps, body, overhead);
        let inner = match self.calls(layer) {
            Calls::One | Calls::TwoAtOnce => below(1),
            Calls::TwoInTurn => below(1) + below(2),
        };
        inner + own_work(body) + overhead
    }
}

fn own_work(body: u64) -> u64 {
    body.div_ceil(4)
}

pub(super) async fn layer(service: &Service, layer: u8, id: u64) -> Result<Row, Down> {
    match service.world.scenario.tower().is_local(layer) {
        true => local(service, layer, id).await,
        false => shared(service, layer, id).await,
    }
}

#[cacheable("layer:{layer}:{id}", ttl = 20, cache = service.cache)]
async fn shared(service: &Service, layer: u8, id: u64) -> Result<Row, Down> {
    build(service, layer, id).await
}

#[cacheable("local-layer:{layer}:{id}", ttl = 20, local, cache = service.cache)]
async fn local(service: &Service, layer: u8, id: u64) -> Result<Row, Down> {
    build(service, layer, id).await
}

async fn build(service: &Service, layer: u8, id: u64) -> Result<Row, Down> {
    let view = View::Layer(layer);
    let below = |steps| service.read_inside(view.of(id), View::layer(layer - steps));
    let read = async {
        match service.world.scenario.tower().calls(layer) {
            Calls::One => below(1).await,
            Calls::TwoAtOnce => {
                tokio::try_join!(biased; below(1), below(2)).map(|(a, b)| a.older(b))
            }
            Calls::TwoInTurn => Ok(below(2).await?.older(below(1).await?)),
        }
    };
    Service { body: own_work(service.body), ..service.clone() }.load(view, &[id], read).await
}
