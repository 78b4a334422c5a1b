//! All that a tree mentions, wherever in it that is, and whether or not it can affect the answer.

use std::collections::BTreeSet;

use super::node::{Node, Value};
use super::vocabulary;
use crate::Oid;
use crate::catalog::RECORD;
use crate::refusal::Refusal;

const FUNCTION_FIELDS: [&str; 6] =
    ["funcid", "opfuncid", "aggfnoid", "winfnoid", "startInRangeFunc", "endInRangeFunc"];
const OPERATOR_FIELDS: [&str; 4] = ["opno", "opnos", "eqop", "sortop"];

/// The first of these that a node has is the type of its value.
const TYPE_FIELDS: [&str; 16] = [
    "vartype",
    "consttype",
    "paramtype",
    "funcresulttype",
    "opresulttype",
    "resulttype",
    "aggtype",
    "wintype",
    "casetype",
    "typeId",
    "coalescetype",
    "minmaxtype",
    "array_typeid",
    "row_typeid",
    "refrestype",
    "refcontainertype",
];

#[derive(Debug, Default)]
pub(crate) struct Mentions {
    /// Views too.
    pub(crate) relations: BTreeSet<Oid>,
    /// Those that are read without ONLY.
    pub(crate) with_heirs: BTreeSet<Oid>,
    pub(crate) calls: BTreeSet<Call>,
    pub(crate) operators: BTreeSet<Oid>,
    pub(crate) types: BTreeSet<Oid>,
    pub(crate) collations: BTreeSet<Oid>,
    /// The casts through text, each with the type that it prints and the one that it reads.
    pub(crate) conversions: BTreeSet<(Oid, Oid)>,
    /// The constants that are written in the statement itself, each with its type and its offset.
    pub(crate) literals: Vec<(Oid, usize)>,
    /// Each with its number and its type.
    pub(crate) parameters: BTreeSet<(usize, Oid)>,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Call {
    pub(crate) function: Oid,
    /// The types of its arguments.
    pub(crate) arguments: Vec<Oid>,
}

impl Mentions {
    pub(super) fn of(top: &Node<'_>) -> Result<Self, Refusal> {
        let mut mentions = Self::default();
        let mut nodes = vec![top];
        while let Some(node) = nodes.pop() {
            refuse_outright(node)?;
            vocabulary::check(node)?;
            mentions.note(node)?;
            nodes.extend(node.fields.iter().flat_map(|(_, value)| value.nodes()));
        }
        Ok(mentions)
    }

    fn note(&mut self, node: &Node<'_>) -> Result<(), Refusal> {
        self.relations.extend(oids(node, &["relid"]));
        self.with_heirs.extend(oids(node, &["relid"]).filter(|_| node.is("inh", "true")));
        self.operators.extend(oids(node, &OPERATOR_FIELDS));
        self.types.extend(oids(node, &TYPE_FIELDS));
        self.collations.extend(oids(node, &["varcollid", "inputcollid", "resultcollid"]));
        for function in oids(node, &FUNCTION_FIELDS) {
            let arguments = node.children("args").into_iter().map(type_of).collect();
            self.calls.insert(Call { function, arguments });
        }
        match node.name {
            "COERCEVIAIO" => {
                self.conversions.insert((type_of(node.child("arg")?), type_of(node)));
            }
            "CONST" if node.has("constvalue") => {
                // It is -1 for a view's, which was read when the view was made.
                self.literals
                    .extend(node.get("location").parse().map(|offset| (type_of(node), offset)));
            }
            "PARAM" if node.is("paramkind", "0") => {
                self.parameters.insert((node.parse("paramid")?, type_of(node)));
            }
            _ => {}
        }
        Ok(())
    }
}

/// These need no catalog, and deserve a better reason than that their nodes are not known.
fn refuse_outright(node: &Node<'_>) -> Result<(), Refusal> {
    /// Those before it are CURRENT_DATE and its kin, and the rest CURRENT_USER and its kin.
    const CURRENT_ROLE: u8 = 9;

    Err(match node.name {
        "QUERY" if !node.is("commandType", "1") || node.is("hasModifyingCTE", "true") => {
            Refusal::NotARead
        }
        "ROWMARKCLAUSE" => Refusal::Lock,
        "TABLESAMPLECLAUSE" => Refusal::Sample,
        "VAR" if node.parse::<i32>("varattno")? < 0 => Refusal::SystemColumn,
        "SQLVALUEFUNCTION" if node.parse::<u8>("op")? < CURRENT_ROLE => {
            Refusal::Clock("CURRENT_TIMESTAMP, CURRENT_DATE or the like".to_owned())
        }
        "SQLVALUEFUNCTION" => Refusal::Unstable("CURRENT_USER or the like".to_owned()),
        _ => return Ok(()),
    })
}

/// Those in these fields, and in their lists.
fn oids(node: &Node<'_>, fields: &[&str]) -> impl Iterator<Item = Oid> {
    let values = fields.iter().map(|field| node.get(field));
    let values = values.flat_map(|value| std::iter::once(value).chain(value.items()));
    values.filter_map(Value::parse).filter(|&oid| oid != 0)
}

/// `RECORD`, which could hold anything, where the node does not say.
fn type_of(node: &Node<'_>) -> Oid {
    const BOOL: Oid = 16;

    match node.name {
        "BOOLEXPR" | "NULLTEST" | "BOOLEANTEST" | "SCALARARRAYOPEXPR" => BOOL,
        "TARGETENTRY" => node.child("expr").map_or(RECORD, type_of),
        "COLLATE" | "COLLATEEXPR" | "NAMEDARGEXPR" => node.child("arg").map_or(RECORD, type_of),
        "SUBLINK" if node.is("subLinkType", "4") => {
            let outputs = node.child("subselect").map(|query| query.children("targetList"));
            outputs.ok().and_then(|it| it.first().copied()).map_or(RECORD, type_of)
        }
        _ => oids(node, &TYPE_FIELDS).next().unwrap_or(RECORD),
    }
}
