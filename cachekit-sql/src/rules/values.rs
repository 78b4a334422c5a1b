//! Values that rest only on parameters and constants, written as SQL again for the key query.

use super::Subject;
use crate::catalog::{Catalog, Form};
use crate::quoting::{joined, literal};
use crate::tree::Expr;
use crate::{Oid, text};

const BOOL: Oid = 16;
const INT8: Oid = 20;
const INT2: Oid = 21;
const INT4: Oid = 23;
const DATE: Oid = 1082;
const UUID: Oid = 2950;

/// That of parameters and constants.
const DEFAULT_COLLATION: Oid = 100;

#[derive(Clone)]
pub(crate) struct Known {
    /// It has the same type as the expression, or the base of that.
    pub(crate) sql: String,
    pub(crate) words: String,
    pub(crate) is_constant: bool,
}

pub(super) fn known(subject: Subject<'_>, expr: &Expr) -> Option<Known> {
    let catalog = subject.catalog;
    let all =
        |parts: &[Expr]| parts.iter().map(|part| known(subject, part)).collect::<Option<Vec<_>>>();
    let (ty, value) = match *expr {
        Expr::Parameter { number, ty } => (
            ty,
            Known { sql: format!("${number}"), words: format!("${number}"), is_constant: false },
        ),
        Expr::Constant { ty, ref datum, offset } => {
            let (sql, words) = match datum {
                Some(datum) => constant(catalog, catalog.base(ty), datum)
                    .or_else(|| as_written(subject.sql, offset?))?,
                None => ("NULL".to_owned(), "NULL".to_owned()),
            };
            (ty, Known { sql, words, is_constant: true })
        }
        Expr::Relabel(ref inner, typed) => (typed.ty, known(subject, inner)?),
        Expr::Convert(ref inner, ty) => (ty, known(subject, inner)?),
        Expr::Array(ref items, ty) => (ty, combined(&all(items)?, ["ARRAY[", "]"], ["(", ")"])),
        Expr::Call {
            function: oid, ty, collation: 0 | DEFAULT_COLLATION, ref arguments, ..
        } => {
            let (function, arguments) =
                (catalog.functions.get(&oid).filter(|it| !it.returns_set)?, all(arguments)?);
            let mut call = combined(
                &arguments,
                [&format!("{}(", function.sql), ")"],
                [&format!("{}(", function.name), ")"],
            );
            // A cast may round a constant, so it is left out only around a parameter.
            if is_cast(catalog, oid, ty) && !call.is_constant {
                call.words = arguments.into_iter().next()?.words;
            }
            (ty, call)
        }
        _ => return None,
    };
    Some(Known { sql: catalog.cast(&value.sql, catalog.base(ty))?, ..value })
}

/// By custom, the function of a cast is named for its result. Nothing but wording rests on that.
pub(super) fn is_cast(catalog: &Catalog, function: Oid, result: Oid) -> bool {
    catalog
        .functions
        .get(&function)
        .zip(catalog.types.get(&result))
        .is_some_and(|(function, ty)| function.name == ty.name)
}

fn combined(parts: &[Known], [open, close]: [&str; 2], [start, end]: [&str; 2]) -> Known {
    Known {
        sql: format!("{open}{}{close}", joined(parts.iter().map(|part| &part.sql), ", ")),
        words: format!("{start}{}{end}", joined(parts.iter().map(|part| &part.words), ", ")),
        is_constant: parts.iter().all(|part| part.is_constant),
    }
}

/// SQL and words for a constant, from its bytes in the server's memory. The probe checks their order.
fn constant(catalog: &Catalog, ty: Oid, datum: &[u8]) -> Option<(String, String)> {
    let quoted = |text: &str| format!("'{}'", text.replace('\'', "''"));
    let alike = |text: String| (text.clone(), text);
    let number = |number: i64| (format!("'{number}'"), number.to_string());
    Some(match (ty, &catalog.types.get(&ty)?.form) {
        (BOOL, _) => alike((*datum.first()? != 0).to_string()),
        (INT2, _) => number(i16::from_le_bytes(*datum.first_chunk()?).into()),
        (INT4, _) => number(i32::from_le_bytes(*datum.first_chunk()?).into()),
        (INT8, _) => number(i64::from_le_bytes(*datum.first_chunk()?)),
        (UUID, _) => alike(quoted(&hex(datum))),
        (DATE, _) => {
            // The least and the greatest stand for the infinities.
            let days = Some(i32::from_le_bytes(*datum.first_chunk()?))
                .filter(|&it| it != i32::MIN && it != i32::MAX)?;
            (format!("pg_catalog.make_date(2000, 1, 1) + ({days})"), "a date".to_owned())
        }
        (_, Form::Enum(labels)) => {
            let label = labels.get(&u32::from_le_bytes(*datum.first_chunk()?))?;
            (literal(label), quoted(label))
        }
        (_, Form::Text) => {
            // It starts with four times its length, and is in the database's encoding.
            let (header, text) = datum.split_first_chunk()?;
            if u32::from_le_bytes(*header) as usize != 4 * datum.len() {
                return None;
            }
            let bytes = format!("pg_catalog.decode('{}', 'hex')", hex(text));
            let sql = format!(
                "pg_catalog.convert_from({bytes}, pg_catalog.getdatabaseencoding()) COLLATE pg_catalog.\"default\""
            );
            (sql, quoted(&String::from_utf8_lossy(text)))
        }
        _ => return None,
    })
}

/// SQL and words for a constant of any type, if it is in the statement's own text. The key query runs in the same
/// session, and so reads it alike.
fn as_written(sql: &str, offset: usize) -> Option<(String, String)> {
    if let Some(inside) = text::plain_literal(sql, offset) {
        return Some((literal(&inside.replace("''", "'")), format!("'{inside}'")));
    }
    text::plain_number(sql, offset).map(|number| (literal(number), number.to_owned()))
}

fn hex(bytes: &[u8]) -> String {
    joined(bytes.iter().map(|byte| format!("{byte:02x}")), "")
}
