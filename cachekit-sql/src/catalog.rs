//! What the catalog says of all that a statement mentions.

use std::collections::{BTreeMap, BTreeSet};

use cachekit::changes::derived::{Connection, Table};
use serde::Deserialize;

use crate::Oid;
use crate::quoting::{literal, names, oids};
use crate::refusal::Refusal;
use crate::session::Session;
use crate::tree::{Mentions, Typed};

pub(crate) const RECORD: Oid = 2249;

/// The objects that come with PostgreSQL have lower numbers.
pub(crate) const FIRST_USER_OID: Oid = 16384;

#[derive(Deserialize)]
pub(crate) struct Catalog {
    pub(crate) relations: BTreeMap<Oid, Relation>,
    pub(crate) functions: BTreeMap<Oid, Function>,
    pub(crate) operators: BTreeMap<Oid, Operator>,
    pub(crate) types: BTreeMap<Oid, Type>,
    pub(crate) collations: BTreeMap<Oid, Collation>,
    /// From the session's role.
    pub(crate) are_shapes_hidden: bool,
    pub(crate) is_utf8: bool,
    /// The relations that are tables, with their triggers.
    #[serde(skip)]
    pub(crate) tables: BTreeMap<Oid, Table>,
}

#[derive(Deserialize)]
pub(crate) struct Relation {
    pub(crate) name: String,
    pub(crate) schema: String,
    /// With its schema only if that is not on the search path.
    pub(crate) words: String,
    pub(crate) kind: RelationKind,
    pub(crate) has_row_security: bool,
    /// By INHERITS, and not as partitions.
    pub(crate) has_heirs: bool,
    /// Itself and its partitions.
    pub(crate) family: Vec<Oid>,
    /// By their indexes in a [`Column`](crate::tree::Column).
    pub(crate) columns: BTreeMap<usize, Attribute>,
}

#[derive(Deserialize, PartialEq)]
pub(crate) enum RelationKind {
    Table,
    View,
    MaterializedView,
    /// Or a table with such a partition.
    Foreign,
    Other,
}

#[derive(Deserialize)]
pub(crate) struct Attribute {
    pub(crate) name: String,
    pub(crate) typed: Typed,
    pub(crate) is_unique: bool,
    /// By the session's role itself, which may know the table only through a view.
    pub(crate) is_readable: bool,
}

#[derive(Deserialize)]
pub(crate) struct Function {
    pub(crate) name: String,
    pub(crate) sql: String,
    pub(crate) origin: Origin,
    pub(crate) volatility: Volatility,
    pub(crate) returns_set: bool,
    /// Those of its arguments and its result, as declared.
    pub(crate) types: Vec<Oid>,
}

#[derive(Deserialize, PartialEq)]
pub(crate) enum Origin {
    BuiltIn,
    Extension(String),
    User,
}

#[derive(Clone, Copy, Deserialize, PartialEq)]
pub(crate) enum Volatility {
    #[serde(rename = "i")]
    Immutable,
    #[serde(rename = "s")]
    Stable,
    #[serde(rename = "v")]
    Volatile,
}

#[derive(Deserialize)]
pub(crate) struct Operator {
    pub(crate) name: String,
    pub(crate) function: Oid,
    pub(crate) inputs: [Oid; 2],
    /// The families of hash operators in which it is an equality.
    pub(crate) families: Vec<Oid>,
}

#[derive(Deserialize)]
pub(crate) struct Type {
    pub(crate) name: String,
    pub(crate) sql: String,
    pub(crate) form: Form,
    /// The type of an array of it.
    pub(crate) array: Oid,
    /// The types that it is made of.
    parts: Vec<Oid>,
    /// The function of its cast to `json`.
    pub(crate) to_json: Option<Oid>,
    equality: Option<Equality>,
}

#[derive(Deserialize)]
pub(crate) enum Form {
    Domain(Oid),
    Array(Oid),
    /// With its labels.
    Enum(BTreeMap<Oid, String>),
    /// A row of this table.
    RowOf(Oid),
    /// It is kept as `text` is.
    Text,
    Other,
}

/// A type's own equality, with which its hash agrees.
#[derive(Deserialize)]
pub(crate) struct Equality {
    /// Equal values of the types in one family have one hash.
    pub(crate) family: Oid,
    /// The type that its operator takes, as `text` is for `varchar`.
    pub(crate) input: Oid,
    pub(crate) operator: String,
}

#[derive(Deserialize)]
pub(crate) struct Collation {
    pub(crate) sql: String,
    pub(crate) is_deterministic: bool,
}

impl Catalog {
    pub(crate) async fn read(
        connection: &mut Connection,
        mentions: &Mentions,
        session: &Session,
    ) -> Result<Self, Refusal> {
        let query = format!(
            include_str!("sql/catalog.sql"),
            relations = oids(&mentions.relations),
            functions = oids(mentions.calls.iter().map(|call| call.function)),
            operators = oids(&mentions.operators),
            types = oids(&mentions.types),
            collations = oids(&mentions.collations),
            schemas = names(&session.schemas),
            role = literal(&session.role),
        );
        let json = connection.query(&query).await?.concat();
        let mut catalog: Self =
            serde_json::from_str(&json).map_err(|error| Refusal::Failed(error.to_string()))?;
        let tables = connection.tables(&Vec::from_iter(mentions.relations.iter().copied())).await?;
        catalog.tables = tables.into_iter().map(|table| (table.oid(), table)).collect();
        Ok(catalog)
    }

    pub(crate) fn attribute(&self, table: Oid, index: usize) -> Option<&Attribute> {
        self.relations.get(&table)?.columns.get(&index)
    }

    /// The type beneath any domains.
    pub(crate) fn base(&self, mut ty: Oid) -> Oid {
        for _ in &self.types {
            let Some(&Form::Domain(base)) = self.types.get(&ty).map(|it| &it.form) else { break };
            ty = base;
        }
        ty
    }

    /// The type of an array's items.
    pub(crate) fn item(&self, array: Oid) -> Option<Oid> {
        if let Form::Array(item) = self.types.get(&self.base(array))?.form {
            Some(item)
        } else {
            None
        }
    }

    pub(crate) fn equality(&self, ty: Oid) -> Option<&Equality> {
        self.types.get(&self.base(ty))?.equality.as_ref()
    }

    /// Whether only the same bytes are equal in it. That holds where there is no collation too.
    pub(crate) fn is_deterministic(&self, collation: Oid) -> bool {
        collation == 0 || self.collations.get(&collation).is_some_and(|it| it.is_deterministic)
    }

    /// SQL for `value` in this type.
    pub(crate) fn cast(&self, value: &str, ty: Oid) -> Option<String> {
        self.types.get(&ty).map(|it| format!("({value})::{}", it.sql))
    }

    /// SQL for `value` in this collation.
    pub(crate) fn collate(&self, value: &str, collation: Oid) -> String {
        self.collations
            .get(&collation)
            .map_or_else(|| value.to_owned(), |it| format!("({value} COLLATE {})", it.sql))
    }

    /// These types, and all that they are made of. An anonymous record may hold any of the statement's.
    pub(crate) fn contents(
        &self,
        types: impl IntoIterator<Item = Oid>,
        mentions: &Mentions,
    ) -> BTreeSet<Oid> {
        let (mut found, mut left) = (BTreeSet::new(), Vec::from_iter(types));
        while let Some(ty) = left.pop() {
            const RECORDS: Oid = 2287;
            match found.insert(ty) {
                true if ty == RECORD || ty == RECORDS => left.extend(&mentions.types),
                true => left.extend(self.types.get(&ty).into_iter().flat_map(|it| &it.parts)),
                false => {}
            }
        }
        found
    }
}
