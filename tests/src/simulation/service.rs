//! The application: its cached functions, as a user would write them.

use std::collections::HashMap;
use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;

use ::tower::{Layer, ServiceExt};
use axum::body::Body;
use axum::http::{Request, StatusCode};
use axum::response::IntoResponse;
use cachekit::http::{ResponseCacheLayer, ResponseTags};
use cachekit::{CacheService, cache_evict, cache_put, cacheable, cacheable_many, untracked};

use super::database::{Entry, Flavour, Place, View, group};
use super::log::{Load, Manner, Scope, Span, Within};
use super::row::{Row, Rows};
use super::scenario::{MAX_WAIT, Mistake};
use super::world::World;
use super::{requests, sleep, tower};

/// How long after its load an entry is sure to be served without another.
pub(super) fn lifetime(world: &World, entry: Entry) -> u64 {
    match (entry.view, world.flavour(entry.id)) {
        (View::Path, _) => 200,
        (View::Item, Flavour::Refreshing | Flavour::Background) => 400,
        _ => TTL,
    }
}

const TTL: u64 = 20_000;

/// With the number of the call whose body failed.
#[derive(Debug)]
pub(super) struct Down(pub(super) u64);

type Reading<'a> = Pin<Box<dyn Future<Output = Result<Row, Down>> + Send + 'a>>;

/// How the bodies that a call runs behave.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Luck {
    Good,
    Fails,
    Hangs,
}

/// One call on one node.
#[derive(Clone)]
pub(super) struct Service {
    pub(super) world: Arc<World>,
    pub(super) cache: CacheService,
    pub(super) node: usize,
    pub(super) number: u64,
    pub(super) manner: Manner,
    pub(super) asked: u64,
    pub(super) within: Within,
    pub(super) outermost: Option<(Entry, u64)>,
    pub(super) scope: Option<Scope>,
    pub(super) luck: Luck,
    pub(super) body: u64,
}

/// Logs a body's run when dropped, so that a cancelled one is logged too.
struct Running<'a> {
    service: &'a Service,
    view: View,
    ids: &'a [u64],
    number: u64,
    began: u64,
    /// One for each id, once it has succeeded.
    rows: Vec<Row>,
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        let Service { world, node, manner, asked, within, scope, luck, .. } = self.service;
        let span = world.recorder.since(self.began);
        let mut log = world.recorder.log();
        for (index, &id) in self.ids.iter().enumerate() {
            let (entry, gave) = (log.of(self.view.of(id)), self.rows.get(index).copied());
            entry.loads.push(Load {
                number: self.number,
                node: *node,
                manner: *manner,
                asked: *asked,
                within: *within,
                outermost: self.service.outermost,
                scope: *scope,
                span,
                gave,
            });
            if gave.is_some_and(|row| world.is_unstorable(self.view, row)) {
                entry.unstorable.push(Span { from: *asked, ..span });
            }
            if gave.is_none() || *luck == Luck::Hangs {
                entry.troubles.push(span);
            }
        }
    }
}

/// Logs a nested call when dropped, and as its entry's trouble if it was cancelled.
struct Nested {
    service: Service,
    entry: Entry,
    is_answered: bool,
}

impl Drop for Nested {
    fn drop(&mut self) {
        let Service { world, node, asked, .. } = &self.service;
        let (span, mut log) = (world.recorder.since(*asked), world.recorder.log());
        let entry = log.of(self.entry);
        entry.nested_calls.push((*node, span));
        if !self.is_answered {
            entry.troubles.push(span);
        }
    }
}

impl Service {
    /// Reads first and takes its time afterwards, which is the order that risks a stale fill.
    pub(super) async fn load<T: Rows>(
        &self,
        view: View,
        ids: &[u64],
        read: impl Future<Output = Result<T, Down>>,
    ) -> Result<T, Down> {
        let began = self.world.recorder.now();
        let number = self.world.recorder.log().count_load();
        let mut running = Running { service: self, view, ids, number, began, rows: Vec::new() };
        let value = read.await?;
        sleep(if self.luck == Luck::Hangs { 3 * MAX_WAIT } else { self.body }).await;
        if self.luck == Luck::Fails {
            return Err(Down(self.number));
        }
        running.rows = ids.iter().map(|&id| value.row(id)).collect();
        Ok(value)
    }

    pub(super) async fn load_row(&self, view: View, id: u64) -> Result<Row, Down> {
        self.load(view, &[id], async { Ok(self.world.read(id)) }).await
    }

    /// This call, as it goes on inside a body.
    fn nested(&self) -> Self {
        let luck = if self.luck == Luck::Hangs { Luck::Good } else { self.luck };
        Self { asked: self.world.recorder.now(), within: Within::SharedLoad, luck, ..self.clone() }
    }

    pub(super) fn on(&self, node: usize) -> Self {
        Self { node, cache: self.world.nodes[node].clone(), ..self.clone() }
    }

    /// Awaits a nested call, which becomes a dependency unless the scenario says otherwise.
    pub(super) async fn tracked<T>(&self, call: impl Future<Output = T>) -> T {
        match self.world.scenario.mistake {
            Some(Mistake::Untracked) => untracked(call).await,
            _ => call.await,
        }
    }

    pub(super) fn read(&self, Entry { view, id }: Entry) -> Reading<'_> {
        match view {
            View::Item => Box::pin(self.item(id)),
            View::Page => Box::pin(self.page(id)),
            View::Joined => Box::pin(self.joined(group(id), id)),
            View::Site => Box::pin(self.site(id)),
            View::Web => Box::pin(self.web(id)),
            View::Path => Box::pin(self.path(id)),
            View::Asked => Box::pin(requests::asked(self, id)),
            View::Digest => Box::pin(requests::digest(self, id)),
            View::Memo => Box::pin(requests::memo(self, id)),
            View::Report => Box::pin(requests::report(self, id)),
            View::Layer(layer) => Box::pin(tower::layer(self, layer, id)),
        }
    }

    /// Reads the same row's `inner`, from the body of `outer`.
    pub(super) async fn read_inside(&self, outer: Entry, inner: View) -> Result<Row, Down> {
        let within = match self.world.place(outer) {
            Place::Service => Within::SharedLoad,
            Place::Local | Place::Request => Within::LocalLoad.max(self.within),
        };
        let outermost = self.outermost.or(Some((outer, self.asked)));
        let service = Self { within, outermost, ..self.nested() };
        let mut nested = Nested { service, entry: inner.of(outer.id), is_answered: false };
        let row = self.tracked(nested.service.read(nested.entry)).await;
        nested.is_answered = true;
        row
    }

    async fn item(&self, id: u64) -> Result<Row, Down> {
        match self.world.flavour(id) {
            Flavour::Plain if self.world.scenario.mistake == Some(Mistake::Lossy) => {
                self.lossy(group(id), id).await
            }
            Flavour::Plain => self.plain(group(id), id).await,
            Flavour::Refreshing => self.refreshing(group(id), id).await,
            Flavour::Background => self.in_background(group(id), id).await,
            Flavour::Local => self.local(group(id), id).await,
        }
    }

    #[cacheable("item:{group}:{id}", tags = ["group:{group}"], ttl = 20, cache = self.cache)]
    async fn plain(&self, group: u64, id: u64) -> Result<Row, Down> {
        self.load_row(View::Item, id).await
    }

    #[cacheable("item:{group}:{id}", tags = ["group:{group}"], ttl = 20, lossy, cache = self.cache)]
    async fn lossy(&self, group: u64, id: u64) -> Result<Row, Down> {
        self.load_row(View::Item, id).await
    }

    #[cacheable(
        "item:{group}:{id}", tags = ["group:{group}"], cache = self.cache,
        ttl = "700ms", refresh_after = "400ms", stale_if_error = 5,
    )]
    async fn refreshing(&self, group: u64, id: u64) -> Result<Row, Down> {
        self.load_row(View::Item, id).await
    }

    #[cacheable(
        "item:{group}:{id}", tags = ["group:{group}"], cache = self.cache,
        ttl = "700ms", refresh_after = "400ms", background, soft_timeout = "30ms",
    )]
    async fn in_background(&self, group: u64, id: u64) -> Result<Row, Down> {
        self.load_row(View::Item, id).await
    }

    #[cacheable("item:{group}:{id}", tags = ["group:{group}"], ttl = 20, local, cache = self.cache)]
    async fn local(&self, group: u64, id: u64) -> Result<Row, Down> {
        self.load_row(View::Item, id).await
    }

    #[cacheable_many("item:{group}:{ids}", tags = ["group:{group}"], ttl = 20, cache = self.cache)]
    pub(super) async fn items(&self, group: u64, ids: &[u64]) -> Result<HashMap<u64, Row>, Down> {
        let read = async { Ok(ids.iter().map(|&id| (id, self.world.read(id))).collect()) };
        self.load(View::Item, ids, read).await
    }

    #[cacheable("page:{id}", ttl = 20, cache = self.cache)]
    async fn page(&self, id: u64) -> Result<Row, Down> {
        self.load(View::Page, &[id], self.read_inside(View::Page.of(id), View::Item)).await
    }

    #[cacheable(
        "joined:{id}", depends_on = ["item:{group}:{result.id}", "group:{group}"],
        ttl = 20, cache = self.cache,
    )]
    async fn joined(&self, group: u64, id: u64) -> Result<Row, Down> {
        self.load_row(View::Joined, id).await
    }

    #[cacheable("site:{id}", ttl = 20, cache = self.cache)]
    async fn site(&self, id: u64) -> Result<Row, Down> {
        let inner = if id.is_multiple_of(3) { View::Joined } else { View::Page };
        self.load(View::Site, &[id], self.read_inside(View::Site.of(id), inner)).await
    }

    /// Each of three in a row is built from the one before.
    #[cacheable("path:{id}", ttl = "200ms", cache = self.cache)]
    async fn path(&self, id: u64) -> Result<Row, Down> {
        self.load(View::Path, &[id], self.climb(id)).await
    }

    #[cacheable_many("path:{ids}", ttl = "200ms", cache = self.cache)]
    pub(super) async fn paths(&self, ids: &[u64]) -> Result<HashMap<u64, Row>, Down> {
        let read = async {
            let mut rows = HashMap::new();
            for &id in ids {
                rows.insert(id, self.climb(id).await?);
            }
            Ok(rows)
        };
        self.load(View::Path, ids, read).await
    }

    fn climb(&self, id: u64) -> Reading<'static> {
        let nested = self.nested();
        Box::pin(async move {
            if !id.is_multiple_of(3) {
                sleep(nested.body / 4).await;
                nested.nested().path(id - 1).await?;
            }
            Ok(nested.world.row(id, 0))
        })
    }

    async fn web(&self, id: u64) -> Result<Row, Down> {
        let service = self.clone();
        let handler = ::tower::service_fn(move |_: Request<Body>| {
            let service = service.clone();
            async move {
                Ok::<_, Infallible>(match service.load_row(View::Web, id).await {
                    Ok(row) => {
                        let header = [("x-row", format!("{} {}", row.id, row.version))];
                        (ResponseTags::new([format!("row:{id}")]), header, "").into_response()
                    }
                    Err(Down(number)) => {
                        (StatusCode::BAD_GATEWAY, [("x-call", number)], "").into_response()
                    }
                })
            }
        });
        let layer =
            ResponseCacheLayer::new(self.cache.clone()).ttl(std::time::Duration::from_millis(TTL));
        let request = Request::get(format!("/rows/{id}")).body(Body::empty()).unwrap();
        let Ok(response) = layer.layer(handler).oneshot(request).await;
        let header = |name| response.headers().get(name).map(|value| value.to_str().unwrap());
        match header("x-row") {
            Some(row) => {
                let (id, version) = row.split_once(' ').unwrap();
                Ok(self.world.row(id.parse().unwrap(), version.parse().unwrap()))
            }
            None => Err(Down(header("x-call").unwrap().parse().unwrap())),
        }
    }

    async fn write(&self, id: u64) -> Row {
        let row = self.world.write(id);
        sleep(self.body / 2).await;
        row
    }

    async fn write_and_offer(&self, id: u64) -> Row {
        let row = self.write(id).await;
        self.world.note_offer(row);
        row
    }

    #[cache_put("item:{group}:{id}", tags = ["group:{group}"], ttl = 20, cache = self.cache)]
    pub(super) async fn put(&self, group: u64, id: u64) -> Row {
        self.write_and_offer(id).await
    }

    #[cache_put("item:{group}:{result.id}", tags = ["group:{group}"], ttl = 20, cache = self.cache)]
    pub(super) async fn put_by_result(&self, group: u64, id: u64) -> Row {
        self.write_and_offer(id).await
    }

    #[cache_evict("item:{group}:{id}", cache = self.cache)]
    pub(super) async fn update(&self, group: u64, id: u64) -> Row {
        self.write(id).await
    }
}
