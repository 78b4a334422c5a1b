//! Cached resolvers that share one batch of async-graphql's `DataLoader`, as the manual has them.

use std::collections::HashMap;
use std::convert::Infallible;

use async_graphql::dataloader::{DataLoader, Loader};
use async_graphql::{Context, EmptyMutation, EmptySubscription, Object, Schema};
use cachekit::cacheable;

use crate::support::Source;

struct Users(Source);

impl Loader<u64> for Users {
    type Value = u64;
    type Error = Infallible;

    async fn load(&self, ids: &[u64]) -> Result<HashMap<u64, u64>, Infallible> {
        let version = self.0.load().await.unwrap();
        Ok(ids.iter().map(|&id| (id, version)).collect())
    }
}

struct Query;

#[cacheable("card:{id}", ttl = 60, depends_on = ["user:{id}"])]
async fn card(users: &DataLoader<Users>, id: u64) -> Option<u64> {
    users.load_one(id).await.unwrap()
}

#[Object]
impl Query {
    async fn card(&self, context: &Context<'_>, id: u64) -> Option<u64> {
        card(context.data_unchecked(), id).await
    }
}

scenarios! {
    async fn resolvers_that_name_their_rows_go_with_them(d) {
        // The batch leaves when it is full, however slow this machine is.
        let users = DataLoader::new(Users(d.source()), tokio::spawn).max_batch_size(10);
        let users = users.delay(crate::support::secs(60));
        let schema = Schema::build(Query, EmptyMutation, EmptySubscription).data(users).finish();
        let query = format!("{{ {} }}", String::from_iter((0..10).map(|id| format!("c{id}: card(id: {id}) "))));
        for version in [1, 2] {
            for _ in 0..2 {
                let answer = d.a.scope(Box::pin(schema.execute(&query))).await.data.into_json().unwrap();
                let cards = answer.as_object().unwrap().values().map(|card| card.as_u64());
 assert_eq!(Vec::from_iter(cards), [Some(version); 10]);
            }
            assert_eq!(d.source.loads(), version);
            d.source.write();
            d.b.delete_many((0..10).map(|id| format!("user:{id}"))).await.unwrap();
            d.settle().await;
        }
    }
}
