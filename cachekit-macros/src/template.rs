//! A template whose placeholders are arguments and their fields.

use cachekit_syntax::is_number;
pub(crate) use cachekit_syntax::template::Format;
use cachekit_syntax::template::{self as syntax, is_name_character, may_be_in_a_value};
use syn::{Error, Expr, LitStr, Result};

use crate::options;

pub(crate) struct Template {
    pub(crate) literal: LitStr,
    pub(crate) written: syntax::Template,
    /// Never two `Text`s in a row.
    pub(crate) segments: Vec<Segment>,
}

pub(crate) enum Segment {
    Text(String),
    Placeholder(Placeholder),
}

pub(crate) struct Placeholder {
    /// An argument's name or position.
    pub(crate) root: String,
    pub(crate) fields: Vec<String>,
    pub(crate) format: Format,
    /// Only an integer can be told from the text and the placeholder that follow.
    pub(crate) must_be_integer: bool,
}

impl Template {
    pub(crate) fn parse(literal: &LitStr) -> Result<Self> {
        let wrong = |message| Error::new(literal.span(), message);
        let written = syntax::Template::parse(&literal.value()).map_err(wrong)?;
        let segments = written.segments.iter().map(|segment| match segment {
            syntax::Segment::Text(text) => Ok(Segment::Text(text.clone())),
            syntax::Segment::Placeholder(it) => placeholder(it).map(Segment::Placeholder),
        });
        let segments = segments.collect::<Parsed<_>>().and_then(keep_apart).map_err(wrong)?;
        Ok(Self { literal: literal.clone(), written, segments })
    }

    /// One in quotes, or that of a `key!` or a `format!`, if it is well formed.
    pub(crate) fn in_expression(value: &Expr) -> Option<Self> {
        let Expr::Macro(call) = value else { return Self::parse(options::text(value)?).ok() };
        let name = &call.mac.path.segments.last()?.ident;
        let first = call
            .mac
            .tokens
            .clone()
            .into_iter()
            .next()
            .filter(|_| name == "key" || name == "format")?;
        Self::parse(&syn::parse2(first.into()).ok()?).ok()
    }

    pub(crate) fn error(&self, message: impl std::fmt::Display) -> Error {
        Error::new(self.literal.span(), message)
    }

    pub(crate) fn placeholders(&self) -> impl Iterator<Item = &Placeholder> {
        self.segments.iter().filter_map(|segment| match segment {
            Segment::Placeholder(placeholder) => Some(placeholder),
            Segment::Text(_) => None,
        })
    }
}

type Parsed<T> = std::result::Result<T, String>;

fn placeholder(
    &syntax::Placeholder { ref source, format }: &syntax::Placeholder,
) -> Parsed<Placeholder> {
    let mut names =
        source.trim().split('.').map(|name| name.strip_prefix("r#").unwrap_or(name).to_owned());
    let is_name = |name: String| {
        is_number(&name)
            || syn::parse_str::<syn::Ident>(&format!("_{name}_")).is_ok()
                && name.starts_with(|c: char| c.is_alphabetic() || c == '_')
                && name.chars().all(is_name_character)
    };
    if !names.clone().all(is_name) {
        return Err(format!(
            "`{{{source}}}` is not an argument or a field of one; for anything else, use `key = \
             EXPR`"
        ));
    }
    let root = names.next().unwrap_or_default();
    Ok(Placeholder { root, fields: names.collect(), format, must_be_integer: false })
}

/// Makes sure that each placeholder's end can be found, so that different arguments differ in key.
fn keep_apart(mut segments: Vec<Segment>) -> Parsed<Vec<Segment>> {
    const FIX: &str = "two placeholders could run together, so different arguments could give one \
                       key; put `:` or `/` between them";
    for at in 0..segments.len() {
        match &mut segments[at..] {
            [Segment::Placeholder(_), Segment::Placeholder(_), ..] => return Err(FIX.into()),
            [Segment::Placeholder(left), Segment::Text(between), Segment::Placeholder(_), ..]
                if left.format != Format::Hash && between.chars().all(may_be_in_a_value) =>
            {
                if between.starts_with(|c: char| c.is_ascii_digit()) {
                    return Err(FIX.into());
                }
                left.must_be_integer = true;
            }
            _ => {}
        }
    }
    Ok(segments)
}
