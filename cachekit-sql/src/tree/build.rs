//! From the server's nodes to the typed tree.

use std::borrow::Cow;
use std::ops::Range;

use super::node::{Node, Value, malformed};
use super::{
    Column, Entry, EntryId, EntryKind, Expr, From, JoinKind, Output, Query, QueryId, Step,
    SubqueryKind, Tree, Typed,
};
use crate::refusal::Refusal;

/// The rules compare entries with each other, and follow columns from one query into the next.
const MOST_ENTRIES: usize = 512;

type Built<T> = Result<T, Refusal>;

pub(super) fn tree(top: &Node<'_>) -> Built<Tree> {
    let mut builder = Builder::default();
    builder.subquery(top)?;
    Ok(builder.tree)
}

#[derive(Default)]
struct Builder<'a> {
    tree: Tree,
    /// The queries around the node at hand, the outermost first.
    scopes: Vec<Scope<'a>>,
    /// The subqueries whose tests are around it.
    tested: Vec<QueryId>,
}

struct Scope<'a> {
    entries: Range<usize>,
    with: Vec<(Cow<'a, str>, QueryId)>,
}

impl<'a> Builder<'a> {
    fn reserve_query(&mut self) -> QueryId {
        self.tree.queries.push(Query::default());
        QueryId(self.tree.queries.len() - 1)
    }

    fn subquery(&mut self, node: &Node<'a>) -> Built<QueryId> {
        let id = self.reserve_query();
        self.query(id, node).map(|()| id)
    }

    fn query(&mut self, id: QueryId, node: &Node<'a>) -> Built<()> {
        // All get their ids first, since one may refer to a later one.
        let (with, entries) = (node.children("cteList"), node.children("rtable"));
        let first = self.tree.entries.len();
        if first + entries.len() > MOST_ENTRIES {
            return Err(Refusal::TooComplex);
        }
        self.tree.entries.extend(
            entries.iter().map(|_| Entry { query: id, kind: EntryKind::Values(Vec::new()) }),
        );
        let with_ids = Vec::from_iter(with.iter().map(|_| self.reserve_query()));
        let names = with.iter().map(|it| it.name_in("ctename")).collect::<Built<Vec<_>>>()?;
        if (1..names.len()).any(|index| names[..index].contains(&names[index])) {
            return Err(malformed("the names in WITH"));
        }
        let scope = Scope {
            entries: first..first + entries.len(),
            with: names.into_iter().zip(with_ids.clone()).collect(),
        };

        self.scopes.push(scope);
        for (node, id) in with.into_iter().zip(with_ids) {
            self.query(id, node.child("ctequery")?)?;
        }
        for (index, entry) in entries.into_iter().enumerate() {
            self.tree.entries[first + index].kind = self.entry(entry)?;
        }
        let clauses = self.clauses(node)?;
        self.scopes.pop();
        self.tree.queries[id.0] = Query { readers: self.tree[id].readers, ..clauses };
        Ok(())
    }

    fn clauses(&mut self, node: &Node<'a>) -> Built<Query> {
        const BUILT_APART: [&str; 5] =
            ["cteList", "rtable", "jointree", "targetList", "setOperations"];

        let jointree = node.child("jointree")?;
        let others = node.fields.iter().filter(|(field, _)| !BUILT_APART.contains(field));
        Ok(Query {
            outputs: node
                .children("targetList")
                .into_iter()
                .map(|it| self.output(it))
                .collect::<Built<_>>()?,
            from: jointree
                .children("fromlist")
                .into_iter()
                .map(|it| self.from(it))
                .collect::<Built<_>>()?,
            filter: self.condition(jointree)?,
            others: self.all(others.flat_map(|(_, value)| value.nodes()))?,
            arms: node.child("setOperations").map_or(Ok(Vec::new()), |it| self.arms(it))?,
            steps: steps(node),
            readers: 0,
        })
    }

    fn output(&mut self, node: &Node<'a>) -> Built<Output> {
        let (is_compared, is_hidden) =
            (!node.is("ressortgroupref", "0"), node.is("resjunk", "true"));
        Ok(Output { value: self.expr(node.child("expr")?)?, is_compared, is_hidden })
    }

    fn condition(&mut self, node: &Node<'a>) -> Built<Option<Expr>> {
        node.has("quals").then(|| self.expr(node.child("quals")?)).transpose()
    }

    fn arms(&self, node: &Node<'a>) -> Built<Vec<EntryId>> {
        match node.name {
            "RANGETBLREF" => Ok(vec![self.entry_id(0, node.parse("rtindex")?)?]),
            _ => Ok([self.arms(node.child("larg")?)?, self.arms(node.child("rarg")?)?].concat()),
        }
    }

    fn from(&mut self, node: &Node<'a>) -> Built<From> {
        if node.name == "RANGETBLREF" {
            return Ok(From::Entry(self.entry_id(0, node.parse("rtindex")?)?));
        }
        let kinds = [JoinKind::Inner, JoinKind::Left, JoinKind::Full, JoinKind::Right];
        let kind =
            *kinds.get(node.parse::<usize>("jointype")?).ok_or_else(|| malformed("a join"))?;
        let sides = Box::new([self.from(node.child("larg")?)?, self.from(node.child("rarg")?)?]);
        Ok(From::Join { kind, sides, on: self.condition(node)? })
    }

    fn entry(&mut self, node: &Node<'a>) -> Built<EntryKind> {
        Ok(match node.parse("rtekind")? {
            0 => EntryKind::Table(node.parse("relid")?),
            1 => EntryKind::Query(self.subquery(node.child("subquery")?)?),
            2 => EntryKind::Aliases(self.each(node.get("joinaliasvars"))?),
            3 => {
                let calls =
                    node.children("functions").into_iter().flat_map(|it| it.children("funcexpr"));
                EntryKind::Functions(self.all(calls)?)
            }
            5 => EntryKind::Values(self.all(node.children("values_lists"))?),
            6 => {
                let (scope, name) =
                    (self.scope(node.parse("ctelevelsup")?)?, node.name_in("ctename")?);
                let &(_, id) = scope
                    .with
                    .iter()
                    .find(|(it, _)| *it == name)
                    .ok_or_else(|| malformed("WITH"))?;
                self.tree.queries[id.0].readers += 1;
                EntryKind::Query(id)
            }
            9 => EntryKind::Aliases(self.each(node.get("groupexprs"))?),
            kind => return Err(Refusal::Unknown(format!("an entry of the kind {kind} in FROM"))),
        })
    }

    fn scope(&self, levels_up: usize) -> Built<&Scope<'a>> {
        self.scopes.iter().rev().nth(levels_up).ok_or_else(|| malformed("a reference"))
    }

    fn entry_id(&self, levels_up: usize, number: usize) -> Built<EntryId> {
        let mut entries = self.scope(levels_up)?.entries.clone();
        number
            .checked_sub(1)
            .and_then(|index| entries.nth(index))
            .map(EntryId)
            .ok_or_else(|| malformed("a reference"))
    }

    fn all<'n>(&mut self, nodes: impl IntoIterator<Item = &'n Node<'a>>) -> Built<Vec<Expr>>
    where
        'a: 'n,
    {
        let mut exprs = Vec::new();
        for node in nodes {
            exprs.push(self.expr(node)?);
        }
        Ok(exprs)
    }

    /// It keeps the places of the items that are null, as that of a dropped column is.
    fn each(&mut self, list: &Value<'a>) -> Built<Vec<Expr>> {
        let expr = |item: &Value<'a>| match item {
            Value::Node(node) => self.expr(node),
            _ => Ok(Expr::Other(Vec::new())),
        };
        list.items().iter().map(expr).collect()
    }

    fn expr(&mut self, node: &Node<'a>) -> Built<Expr> {
        match node.name {
            "VAR" => self.column(node),
            "PARAM" => self.parameter(node),
            "CONST" => constant(node),
            "SUBLINK" => self.sublink(node),
            _ => compound(node, self.all(node.fields.iter().flat_map(|(_, value)| value.nodes()))?),
        }
    }

    fn column(&self, node: &Node<'a>) -> Built<Expr> {
        let entry = self.entry_id(node.parse("varlevelsup")?, node.parse("varno")?)?;
        let typed = Typed { ty: node.parse("vartype")?, collation: node.parse("varcollid")? };
        let index = node.parse::<usize>("varattno")?.checked_sub(1);
        Ok(index
            .map_or(Expr::WholeRow(entry), |index| Expr::Column(Column { entry, index }, typed)))
    }

    fn parameter(&self, node: &Node<'a>) -> Built<Expr> {
        match (node.parse("paramkind")?, node.parse("paramid")?, self.tested.last()) {
            (0, number, _) => Ok(Expr::Parameter { number, ty: node.parse("paramtype")? }),
            (2, number @ 1.., Some(&query)) => Ok(Expr::Candidate { query, index: number - 1 }),
            _ => Err(malformed("a parameter")),
        }
    }

    fn sublink(&mut self, node: &Node<'a>) -> Built<Expr> {
        let query = self.subquery(node.child("subselect")?)?;
        let mut test = || {
            self.tested.push(query);
            let test = self.expr(node.child("testexpr")?).map(Box::new);
            self.tested.pop();
            test
        };
        let kind = match node.parse("subLinkType")? {
            0 => SubqueryKind::Exists,
            1 | 3 => SubqueryKind::Other(test()?),
            2 => SubqueryKind::Any(test()?),
            4 => SubqueryKind::Value,
            6 => SubqueryKind::Array,
            kind => return Err(Refusal::Unknown(format!("a subquery of the kind {kind}"))),
        };
        Ok(Expr::Subquery(kind, query))
    }
}

fn steps(query: &Node<'_>) -> Vec<Step> {
    let is_set = |field| query.is(field, "true");
    let steps = [
        (Step::Group, is_set("hasAggs") || query.has("groupClause") || query.has("havingQual")),
        (Step::GroupingSets, query.has("groupingSets")),
        (Step::Window, query.has("windowClause")),
        (Step::Distinct, query.has("distinctClause")),
        (Step::DistinctOn, is_set("hasDistinctOn")),
        (Step::Expand, is_set("hasTargetSRFs")),
        (Step::Limit, query.has("limitCount") || query.has("limitOffset")),
        (Step::SetOperation, query.has("setOperations")),
    ];
    steps.into_iter().filter_map(|(step, is_taken)| is_taken.then_some(step)).collect()
}

fn constant(node: &Node<'_>) -> Built<Expr> {
    // They are signed or not, as C's `char` is.
    let bytes =
        node.get("constvalue").items().iter().map(|byte| byte.parse::<i16>().map(|it| it as u8));
    let bytes = bytes.collect::<Option<_>>().ok_or_else(|| malformed("a constant"))?;
    Ok(Expr::Constant {
        ty: node.parse("consttype")?,
        datum: node.is("constisnull", "false").then_some(bytes),
        offset: node.get("location").parse().filter(|_| node.is("consttypmod", "-1")),
    })
}

/// `parts` are all the expressions directly beneath the node.
fn compound(node: &Node<'_>, mut parts: Vec<Expr>) -> Built<Expr> {
    let call = |function, operator, ty, arguments| {
        let (function, ty, collation) =
            (node.parse(function)?, node.parse(ty)?, node.parse("inputcollid")?);
        Ok(Expr::Call { function, operator, ty, collation, arguments })
    };
    let result = || {
        Built::Ok(Typed { ty: node.parse("resulttype")?, collation: node.parse("resultcollid")? })
    };
    let count = parts.len();
    let mut next = || Box::new(parts.remove(0));
    Ok(match (node.name, count) {
        ("BOOLEXPR", _) if node.is("boolop", "and") => Expr::And(parts),
        ("BOOLEXPR", _) if node.is("boolop", "or") => Expr::Or(parts),
        ("NULLTEST", 1) if node.is("nulltesttype", "0") && node.is("argisrow", "false") => {
            Expr::IsNull(next())
        }
        ("FUNCEXPR", _) if node.is("funcvariadic", "false") => {
            return call("funcid", None, "funcresulttype", parts);
        }
        ("OPEXPR", _) => return call("opfuncid", Some(node.parse("opno")?), "opresulttype", parts),
        ("SCALARARRAYOPEXPR", 2) if node.is("useOr", "true") => {
            let (operator, collation) = (node.parse("opno")?, node.parse("inputcollid")?);
            Expr::AnyOf { operator, collation, value: next(), list: next() }
        }
        ("RELABELTYPE" | "COERCETODOMAIN", 1) => Expr::Relabel(next(), result()?),
        ("COERCEVIAIO", 1) => Expr::Convert(next(), result()?.ty),
        // With a length, it could cut the items short.
        ("ARRAYCOERCEEXPR", 2) if node.is("resulttypmod", "-1") => {
            let of_item = node.child("elemexpr")?;
            match of_item.name == "RELABELTYPE" && of_item.child("arg")?.name == "CASETESTEXPR" {
                true => Expr::Relabel(next(), result()?),
                false => Expr::Convert(next(), result()?.ty),
            }
        }
        ("ARRAY" | "ARRAYEXPR", _) => Expr::Array(parts, node.parse("array_typeid")?),
        _ => Expr::Other(parts),
    })
}
