//! Whether the answer is decided by the parameters and by the rows of tables with triggers, and by nothing else.
//!
//! These rules allow what they know. They look at all that the statement mentions, wherever that is.

use cachekit::changes::derived::Trigger;

use super::values::is_cast;
use crate::catalog::{Catalog, Form, Function, Origin, RECORD, RelationKind, Volatility};
use crate::refusal::Refusal;
use crate::tree::{Call, Mentions};
use crate::{Oid, text};

/// Their immutable functions read no table. That cannot be said of all, such as PostGIS.
const EXTENSIONS: [&str; 6] = ["citext", "fuzzystrmatch", "hstore", "intarray", "ltree", "pg_trgm"];

/// These are marked stable only since they print values, or read an enum or a text search configuration.
/// A [`Session`](crate::session::Session) has the database and the settings that they use.
const STABLE: [&str; 25] = [
    "anytextcat",
    "array_to_string",
    "concat",
    "concat_ws",
    "convert_from",
    "convert_to",
    "current_database",
    "enum_first",
    "enum_last",
    "enum_range",
    "format",
    "phraseto_tsquery",
    "plainto_tsquery",
    "quote_literal",
    "quote_nullable",
    "textanycat",
    "to_char",
    "to_date",
    "to_number",
    "to_tsquery",
    "to_tsvector",
    "ts_headline",
    "ts_match_tq",
    "ts_match_tt",
    "websearch_to_tsquery",
];

/// So are these. They print a `timestamptz` with its offset, so it is the same instant in any time zone.
const MAKE_JSON: [&str; 12] = [
    "array_to_json",
    "json_agg",
    "json_build_array",
    "json_build_object",
    "json_object_agg",
    "jsonb_agg",
    "jsonb_build_array",
    "jsonb_build_object",
    "jsonb_object_agg",
    "row_to_json",
    "to_json",
    "to_jsonb",
];

const CLOCKS: [&str; 6] =
    ["age", "clock_timestamp", "now", "statement_timestamp", "timeofday", "transaction_timestamp"];

const ANYELEMENT: Oid = 2283;

const TIMESTAMPTZ: Oid = 1184;
/// With `date`, `time`, `timestamp` and `timetz`. They read these words.
const TIMES: [Oid; 5] = [1082, 1083, 1114, TIMESTAMPTZ, TIMETZ];
const TIME_WORDS: [&str; 4] = ["now", "today", "tomorrow", "yesterday"];
/// Even a plain time of day takes its offset from today's date.
const TIMETZ: Oid = 1266;

/// `aclitem`, and `regclass` and its kin but for those of text search. They print names from the catalog.
const CATALOG_TYPES: [Oid; 10] = [24, 1033, 2202, 2203, 2204, 2205, 2206, 4089, 4096, 4191];

type Verdict = Result<(), Refusal>;

/// `sql` is the text to which the offsets of the literals refer.
pub(crate) fn check(sql: &str, mentions: &Mentions, catalog: &Catalog) -> Verdict {
    let rules = Rules { mentions, catalog };
    let verdicts = (mentions.calls.iter().map(|call| rules.call(call)))
        .chain(mentions.relations.iter().map(|&relation| rules.relation(relation)))
        .chain(mentions.operators.iter().map(|&operator| rules.operator(operator)))
        .chain(mentions.conversions.iter().map(|&(from, to)| rules.conversion(from, to)))
        .chain(mentions.literals.iter().map(|&(ty, offset)| rules.literal(ty, sql, offset)))
        .chain(
            catalog
                .contents(mentions.types.iter().copied(), mentions)
                .into_iter()
                .map(|ty| rules.ty(ty)),
        );
    verdicts.filter_map(Result::err).min_by_key(place_among_reasons).map_or(Ok(()), Err)
}

/// Of several reasons, the user is told one that the others follow from, or that is hardest to remove.
fn place_among_reasons(refusal: &Refusal) -> u8 {
    match refusal {
        Refusal::NotATable(_) => 0,
        Refusal::Volatile(_) | Refusal::UserFunction(_) => 1,
        Refusal::Clock(_) => 2,
        Refusal::NoTrigger(_) | Refusal::FaultyTrigger(_) => 4,
        _ => 3,
    }
}

#[derive(Clone, Copy)]
struct Rules<'a> {
    mentions: &'a Mentions,
    catalog: &'a Catalog,
}

impl Rules<'_> {
    fn relation(self, oid: Oid) -> Verdict {
        let relation = found(self.catalog.relations.get(&oid))?;
        let name = relation.words.clone();
        match relation.kind {
            // The tree has its query in its place.
            RelationKind::View => return Ok(()),
            RelationKind::MaterializedView => return Err(Refusal::MaterializedView(name)),
            RelationKind::Foreign => return Err(Refusal::ForeignTable(name)),
            RelationKind::Other => return Err(Refusal::NotATable(name)),
            RelationKind::Table if relation.has_row_security => {
                return Err(Refusal::RowSecurity(name));
            }
            RelationKind::Table => {}
        }
        if relation.has_heirs && self.mentions.with_heirs.contains(&oid) {
            return Err(Refusal::Heirs(name));
        }
        match self.catalog.tables.get(&oid).map(|table| table.trigger()) {
            Some(Trigger::Working) => Ok(()),
            Some(Trigger::Faulty(fault)) => Err(Refusal::FaultyTrigger(fault.clone())),
            _ => Err(Refusal::NoTrigger(name)),
        }
    }

    fn call(self, call: &Call) -> Verdict {
        let function = found(self.catalog.functions.get(&call.function))?;
        let operator = self.catalog.operators.values().find(|it| it.function == call.function);
        let is_cast =
            function.types.last().is_some_and(|&ty| is_cast(self.catalog, call.function, ty));
        let words = match operator {
            Some(operator) => format!("the operator {}", operator.name),
            None if is_cast => format!("a cast to {}", function.name),
            None => format!("{}()", function.name),
        };
        self.function(function, &call.arguments, words)
    }

    /// Some have no call of their own in the tree, such as those by which rows are sorted.
    fn operator(self, oid: Oid) -> Verdict {
        let function = found(self.catalog.operators.get(&oid))?.function;
        self.call(&Call { function, arguments: Vec::new() })
    }

    fn function(self, function: &Function, arguments: &[Oid], words: String) -> Verdict {
        // Nothing checks that a user's function is as immutable as it says.
        match &function.origin {
            Origin::BuiltIn => {}
            // Those of hstore print and read a row's fields, times among them, although they are marked immutable.
            Origin::Extension(_)
                if function.types.iter().any(|ty| [RECORD, ANYELEMENT].contains(ty)) =>
            {
                return Err(Refusal::Unstable(words));
            }
            Origin::Extension(name) if EXTENSIONS.contains(&name.as_str()) => {}
            _ => return Err(Refusal::UserFunction(words)),
        }
        let is_among = |names: &[&str]| {
            function.origin == Origin::BuiltIn && names.contains(&function.name.as_str())
        };
        let arguments = self.catalog.contents(arguments.iter().copied(), self.mentions);
        match function.volatility {
            // Some that read the catalog are marked so, such as `pg_partition_root`.
            Volatility::Immutable if !function.name.starts_with("pg_") => Ok(()),
            // It is given the zone, and is marked immutable from version 16.
            _ if is_among(&["date_trunc"]) && function.types.len() == 4 => Ok(()),
            _ if is_among(&CLOCKS) => Err(Refusal::Clock(words)),
            Volatility::Volatile => Err(Refusal::Volatile(words)),
            _ if is_among(&MAKE_JSON) => {
                arguments.into_iter().try_for_each(|ty| self.cast_to_json(ty))
            }
            _ if is_among(&STABLE) && !arguments.contains(&TIMESTAMPTZ) => Ok(()),
            _ if is_among(&STABLE) || function.types.contains(&TIMESTAMPTZ) => {
                Err(Refusal::TimeZone(words))
            }
            _ => Err(Refusal::Unstable(words)),
        }
    }

    /// The functions that make JSON call a type's own cast, which the tree does not show.
    fn cast_to_json(self, ty: Oid) -> Verdict {
        let cast = self.catalog.types.get(&ty).and_then(|ty| ty.to_json);
        cast.map_or(Ok(()), |function| self.call(&Call { function, arguments: Vec::new() }))
    }

    /// A cast through text prints the value, and reads the text as a literal.
    fn conversion(self, from: Oid, to: Oid) -> Verdict {
        if self.holds(to, &TIMES) {
            return Err(Refusal::Clock(
                "a cast of text such as 'now' to a date or a time".to_owned(),
            ));
        }
        if self.holds(from, &[TIMESTAMPTZ]) {
            return Err(Refusal::TimeZone("a cast of a timestamptz to text".to_owned()));
        }
        Ok(())
    }

    /// In the tree, `'now'` is a constant like any other, so only the text can tell.
    fn literal(self, ty: Oid, sql: &str, offset: usize) -> Verdict {
        if !self.holds(ty, &TIMES) {
            return Ok(());
        }
        let literal = text::plain_literal(sql, offset);
        let Some(literal) = literal else {
            return Err(Refusal::Clock("a date or a time that is not a plain literal".to_owned()));
        };
        // In an array or a row, quotes may stand anywhere.
        let letters = literal.replace('"', "").to_lowercase();
        if self.holds(ty, &[TIMETZ]) || TIME_WORDS.iter().any(|word| letters.contains(word)) {
            return Err(Refusal::Clock(format!("the literal '{literal}'")));
        }
        Ok(())
    }

    fn ty(self, oid: Oid) -> Verdict {
        let ty = found(self.catalog.types.get(&oid))?;
        // Another table's columns can change with no trace on those that the statement reads.
        let is_foreign_row =
            matches!(ty.form, Form::RowOf(table) if !self.mentions.relations.contains(&table));
        if is_foreign_row || CATALOG_TYPES.contains(&oid) {
            Err(Refusal::Type(ty.name.clone()))
        } else {
            Ok(())
        }
    }

    fn holds(self, ty: Oid, any_of: &[Oid]) -> bool {
        self.catalog.contents([ty], self.mentions).iter().any(|part| any_of.contains(part))
    }
}

/// The catalog is read in a snapshot from before the statement was parsed.
fn found<T>(object: Option<T>) -> Result<T, Refusal> {
    object.ok_or(Refusal::SchemaChanged)
}
