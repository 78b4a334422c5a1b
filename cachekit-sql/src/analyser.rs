//! Analysing each statement once, on a connection of its own.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use cachekit::changes::Feed;
use cachekit::changes::derived::Connection;
use cachekit::{Error, ErrorKind};
use quick_cache::sync::Cache;
use quick_cache::{Equivalent, Weighter};
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};

use crate::allowance::{Allowance, Need};
use crate::analysis::Analysis;
use crate::key_query::KeyQuery;
use crate::refusal::Refusal;
use crate::session::Session;
use crate::{Oid, probe, text};

/// For the outcomes that are remembered.
const MOST_BYTES: u64 = 32 << 20;
const USUAL_BYTES: u64 = 8 << 10;

/// How long a call waits for the analyses before its own. Its answer is then not stored.
const PATIENCE: Duration = Duration::from_secs(1);

/// After a failure that may pass, such as a lock or a lost connection.
const RETRIED_AFTER: Duration = Duration::from_secs(2);

/// All of a call that its analysis depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Statement<'a> {
    /// Its text.
    pub sql: &'a str,
    /// Those of all its parameters.
    pub types: &'a [Oid],
    /// For each parameter, whether it is NULL.
    pub nulls: &'a [bool],
    /// That of the connection on which it will run.
    pub session: &'a Session,
}

/// Gives statements their key queries.
pub struct Analyser {
    feed: Feed,
    outcomes: Cache<OwnedStatement, Outcome, BySize>,
    allowance: Allowance,
    /// It is taken out while in use, so a call that is cancelled closes it, and so ends its transaction.
    connection: Mutex<Option<Connection>>,
}

/// It hashes as a [`Statement`] does.
#[derive(Clone, PartialEq, Eq, Hash)]
struct OwnedStatement(String, Vec<Oid>, Vec<bool>, Session);

#[derive(Clone)]
struct Outcome {
    answer: Answer,
    at: Instant,
    /// From before the analysis.
    schema_version: Option<u64>,
}

type Answer = Result<Arc<KeyQuery>, Refusal>;

impl Analyser {
    /// Fails if the feed does not follow tables' keys, or if the server or a proxy does not allow the analysis.
    pub async fn new(feed: Feed) -> Result<Self, Error> {
        if feed.schema_version().is_none() {
            return Err(Error::new(
                ErrorKind::Config,
                "the feed must be made with `all_tables` or `tables`",
            ));
        }
        let mut connection = feed.connect().await?;
        probe::check(&mut connection).await?;
        let outcomes =
            Cache::with_weighter((MOST_BYTES / USUAL_BYTES) as usize, MOST_BYTES, BySize);
        Ok(Self {
            feed,
            outcomes,
            allowance: Allowance::new(),
            connection: Some(connection).into(),
        })
    }

    /// Call it before the statement runs, and run the key query after it.
    pub async fn key_query(&self, statement: Statement<'_>) -> Answer {
        if let Some(answer) = self.answer_at_once(statement) {
            return answer;
        }
        let mut slot = timeout(PATIENCE, self.connection.lock()).await;
        // A call that came before may have done the work.
        if let Some(answer) = self.answer_at_once(statement) {
            return answer;
        }
        let schema_version = self.feed.schema_version();
        let answer = match &mut slot {
            Ok(slot) => self.analyse(slot, statement).await,
            Err(_) => {
                Err(Refusal::Failed(format!("it waited for other analyses for {PATIENCE:?}")))
            }
        };
        let Statement { sql, types, nulls, session } = statement;
        let owned = OwnedStatement(sql.to_owned(), types.to_vec(), nulls.to_vec(), session.clone());
        self.outcomes
            .insert(owned, Outcome { answer: answer.clone(), at: Instant::now(), schema_version });
        answer
    }

    /// `None` if the statement is to be analysed now.
    fn answer_at_once(&self, statement: Statement<'_>) -> Option<Answer> {
        let remembered =
            (statement.sql.len() <= text::MOST_BYTES).then(|| self.outcomes.get(&statement));
        let Some(Outcome { answer, at, schema_version }) = remembered.flatten() else {
            let refusal = text::screen(statement.sql).err();
            return refusal
                .or((!self.allowance.permits(Need::New)).then_some(Refusal::TooManyStatements))
                .map(Err);
        };
        let has_schema_changed = schema_version != self.feed.schema_version();
        let (need, refusal) = match answer {
            Ok(it) if it.is_outdated() || it.has_failed() && has_schema_changed => {
                (Need::Renewal, Refusal::TooManyStatements)
            }
            Err(refusal) if refusal.may_pass() && at.elapsed() >= RETRIED_AFTER => {
                (Need::Renewal, refusal)
            }
            Err(refusal) if has_schema_changed => (Need::SecondLook, refusal),
            answer => return Some(answer),
        };
        (!self.allowance.permits(need)).then_some(Err(refusal))
    }

    async fn analyse(&self, slot: &mut Option<Connection>, statement: Statement<'_>) -> Answer {
        let mut connection = match slot.take().filter(|it| !it.is_closed()) {
            Some(connection) => connection,
            None => {
                self.feed.connect().await.map_err(|error| Refusal::Failed(error.to_string()))?
            }
        };
        let Statement { sql, types, nulls, session } = statement;
        let key_query = async {
            let analysis =
                Analysis::of(&mut connection, sql, types, session, &self.allowance).await?;
            analysis.check()?;
            let given = (1..)
                .zip(nulls)
                .filter(|&(_, is_null)| !is_null)
                .map(|(number, _)| number)
                .collect();
            KeyQuery::new(&mut connection, &analysis, &analysis.dependencies(&given), types.len())
                .await
        };
        let key_query = key_query.await;
        if !matches!(key_query, Err(Refusal::Failed(_))) {
            *slot = Some(connection);
        }
        key_query.map(Arc::new)
    }
}

impl fmt::Debug for Analyser {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Analyser").field("statements", &self.outcomes.len()).finish_non_exhaustive()
    }
}

impl Equivalent<OwnedStatement> for Statement<'_> {
    fn equivalent(&self, OwnedStatement(sql, types, nulls, session): &OwnedStatement) -> bool {
        *self == Statement { sql, types, nulls, session }
    }
}

#[derive(Clone)]
struct BySize;

impl Weighter<OwnedStatement, Outcome> for BySize {
    fn weight(&self, OwnedStatement(sql, types, ..): &OwnedStatement, outcome: &Outcome) -> u64 {
        // A key query's shapes take about as much as its text, and a session a kilobyte in each.
        let answer =
            outcome.answer.as_ref().map_or_else(|it| it.reason().len(), |it| 2 * it.sql().len());
        (2048 + sql.len() + 5 * types.len() + answer) as u64
    }
}
