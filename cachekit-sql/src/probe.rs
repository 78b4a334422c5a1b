//! A test that this server's trees arrive, and mean what they are taken to mean.
//!
//! The vocabulary catches a new node or field. It would not catch a number that has changed its meaning.

use cachekit::changes::derived::Connection;
use cachekit::{Error, ErrorKind};

use crate::allowance::Allowance;
use crate::analysis::Analysis;
use crate::refusal::Refusal;
use crate::session::Session;
use crate::tree::{Expr, From, JoinKind, Step, SubqueryKind, Tree};

const STATEMENT: &str = "WITH a AS (SELECT 1 AS n) \
    SELECT 258, EXISTS (SELECT), 1 IN (SELECT 1), 1 = ALL (SELECT 1), (SELECT 1), $1::int IS NULL, pg_catalog.count(*) \
    FROM a LEFT JOIN (VALUES (1), (2)) AS b (n) USING (n), a AS c RIGHT JOIN pg_catalog.abs(1) ON true, a AS d FULL JOIN a AS e ON true \
    GROUP BY a.n ORDER BY 1 LIMIT 1";

/// Gives the connection's own session.
pub(crate) async fn check(connection: &mut Connection) -> Result<Session, Error> {
    let unfit = |why: String| {
        Error::new(ErrorKind::Config, format!("queries cannot be analysed on this server: {why}"))
    };
    let session = Session::parse(&connection.query(&Session::query()).await?.concat());
    let session =
        session.ok_or_else(|| unfit("it describes a session in another way".to_owned()))?;
    match Analysis::of(connection, STATEMENT, &[], &session, &Allowance::new()).await {
        Ok(analysis) if is_as_written(&analysis.tree) => Ok(session),
        Ok(_) => Err(unfit(
            "its trees have another meaning than those of PostgreSQL 13 to 18".to_owned(),
        )),
        Err(Refusal::Unknown(what)) => {
            Err(unfit(format!("its trees differ from those of PostgreSQL 13 to 18, in {what}")))
        }
        Err(Refusal::Failed(cause)) => Err(Error::new(ErrorKind::Unavailable, cause)),
        Err(refusal) => Err(unfit(refusal.to_string())),
    }
}

fn is_as_written(tree: &Tree) -> bool {
    let top = &tree[Tree::TOP];
    let joins = top
        .from
        .iter()
        .map(|item| if let From::Join { kind, .. } = item { Some(*kind) } else { None });
    let outputs = Vec::from_iter(top.outputs.iter().map(|output| &output.value));
    top.steps == [Step::Group, Step::Limit]
        && joins.eq([JoinKind::Left, JoinKind::Right, JoinKind::Full].map(Some))
        && matches!(
            outputs[..],
            [
                Expr::Constant { datum: Some(datum), .. },
                Expr::Subquery(SubqueryKind::Exists, _),
                Expr::Subquery(SubqueryKind::Any(_), _),
                Expr::Subquery(SubqueryKind::Other(_), _),
                Expr::Subquery(SubqueryKind::Value, _),
                Expr::IsNull(_),
                ..,
            ] if datum.starts_with(&258_u32.to_le_bytes())
        )
}
