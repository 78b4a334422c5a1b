//! Explaining statements with no feed, and perhaps with nothing installed. It changes nothing in the database.

use std::fmt;

use cachekit::changes::PostgresChanges;
use cachekit::changes::derived::Connection;
use cachekit::{Error, ErrorKind};

use crate::allowance::Allowance;
use crate::analysis::Analysis;
use crate::catalog::Form;
use crate::explanation::{Explanation, Verdict};
use crate::refusal::Refusal;
use crate::session::Session;
use crate::{Oid, probe, text};

const TEXT: Oid = 25;

/// It reads statements as the role of its URL would.
pub struct Explainer {
    connection: Connection,
    session: Session,
    is_installed: bool,
}

impl Explainer {
    /// Fails if the server or a proxy does not allow the analysis.
    pub async fn connect(url: &str) -> Result<Self, Error> {
        let mut connection = PostgresChanges::new(url).connect().await?;
        let session = probe::check(&mut connection).await?;
        let triggers =
            "SELECT tgname FROM pg_trigger WHERE starts_with(tgname, 'cachekit_keys_') LIMIT 1";
        let is_installed = !connection.query(triggers).await?.is_empty();
        Ok(Self { connection, session, is_installed })
    }

    /// If not, it takes every table to have its trigger.
    pub fn is_installed(&self) -> bool {
        self.is_installed
    }

    /// The server infers the types of the parameters. After an error, connect again.
    pub async fn explain(&mut self, sql: &str) -> Result<Explanation, Error> {
        match self.analyse(sql).await {
            Ok(analysis) => Ok(Explanation::of(&analysis)),
            Err(Refusal::Failed(cause)) => Err(Error::new(ErrorKind::Unavailable, cause)),
            Err(refusal) => Ok(Explanation(Verdict::Refused(refusal))),
        }
    }

    async fn analyse(&mut self, sql: &str) -> Result<Analysis, Refusal> {
        text::screen(sql)?;
        let Self { connection, session, is_installed } = self;
        let mut analysis = Analysis::of(connection, sql, &[], session, &Allowance::new()).await?;
        let types = as_sqlx_binds(&analysis);
        if !types.is_empty() {
            analysis = Analysis::of(connection, sql, &types, session, &Allowance::new()).await?;
        }
        if !*is_installed {
            analysis.catalog.tables.values_mut().for_each(|table| *table = table.as_if_installed());
        }
        Ok(analysis)
    }
}

/// sqlx sends a string as `text` where the server would infer `citext` or `char`, and that changes the comparison.
fn as_sqlx_binds(Analysis { mentions, catalog, .. }: &Analysis) -> Vec<Oid> {
    let is_string = |ty: Oid| {
        catalog.base(ty) != TEXT
            && catalog.types.get(&catalog.base(ty)).is_some_and(|it| matches!(it.form, Form::Text))
    };
    let mut types = Vec::new();
    for &(number, ty) in &mentions.parameters {
        let sent = match catalog.item(ty) {
            Some(item) if is_string(item) => catalog.types.get(&TEXT).map(|text| text.array),
            _ => is_string(ty).then_some(TEXT),
        };
        if let Some(sent) = sent {
            types.resize(number.saturating_sub(1), 0);
            types.push(sent);
        }
    }
    types
}

impl fmt::Debug for Explainer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Explainer")
            .field("is_installed", &self.is_installed)
            .finish_non_exhaustive()
    }
}
