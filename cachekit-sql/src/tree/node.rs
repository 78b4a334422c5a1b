//! The text in which the server prints a tree: `{NAME :field value :field (item item)}`.

use std::borrow::Cow;
use std::iter::Peekable;
use std::str::FromStr;

use crate::refusal::Refusal;

const MOST_BYTES: usize = 4 << 20;

/// Nodes within nodes. Every pass over the tree recurses, so this bounds the stack.
const MOST_DEPTH: usize = 256;

/// The server breaks a line here, at a space if it can.
const LINE_BYTES: usize = 78;

#[derive(Debug)]
pub(super) struct Node<'a> {
    pub(super) name: &'a str,
    pub(super) fields: Vec<(&'a str, Value<'a>)>,
}

#[derive(Debug)]
pub(super) enum Value<'a> {
    Null,
    /// Still escaped.
    Word(&'a str),
    List(Vec<Value<'a>>),
    Node(Node<'a>),
}

pub(super) fn read(printed: &str) -> Result<Node<'_>, Refusal> {
    if printed.len() > MOST_BYTES {
        return Err(Refusal::TooComplex);
    }
    // A break in the middle of a name could part a bracket from its escape.
    if printed.lines().any(|line| line.len() >= LINE_BYTES && !line.trim().contains(' ')) {
        return Err(Refusal::Unknown("a long name that is full of brackets or spaces".to_owned()));
    }
    let mut tokens = tokens(printed).peekable();
    match (value(&mut tokens, 0)?, tokens.next()) {
        (Value::List(queries), None) => match <[_; 1]>::try_from(queries) {
            Ok([Value::Node(query)]) => Ok(query),
            _ => Err(malformed("the tree")),
        },
        _ => Err(malformed("the tree")),
    }
}

pub(super) fn malformed(what: &str) -> Refusal {
    Refusal::Unknown(format!("the form of {what}"))
}

fn tokens(mut text: &str) -> impl Iterator<Item = &str> {
    const SPACES: [char; 3] = [' ', '\n', '\t'];
    std::iter::from_fn(move || {
        text = text.trim_start_matches(SPACES);
        let mut is_escaped = false;
        let end = text.find(|it| {
            let is_end = !is_escaped && (SPACES.contains(&it) || "(){}".contains(it));
            is_escaped = !is_escaped && it == '\\';
            is_end
        });
        let token;
        (token, text) = text.split_at_checked(end.unwrap_or(text.len()).max(1))?;
        Some(token)
    })
}

fn value<'a>(
    tokens: &mut Peekable<impl Iterator<Item = &'a str>>,
    depth: usize,
) -> Result<Value<'a>, Refusal> {
    if depth > MOST_DEPTH {
        return Err(Refusal::TooComplex);
    }
    Ok(match tokens.next() {
        Some("<>") => Value::Null,
        Some("(") => Value::List(items(tokens, ")", depth)?),
        Some("{") => {
            let mut node = Node { name: tokens.next().unwrap_or_default(), fields: Vec::new() };
            while tokens.next_if_eq(&"}").is_none() {
                let field = tokens
                    .next()
                    .and_then(|it| it.strip_prefix(':'))
                    .ok_or_else(|| malformed(node.name))?;
                let mut value = value(tokens, depth + 1)?;
                // A datum is its length, and then its bytes.
                if tokens.next_if_eq(&"[").is_some() {
                    value = Value::List(items(tokens, "]", depth)?);
                }
                node.fields.push((field, value));
            }
            Value::Node(node)
        }
        Some(")" | "}") | None => return Err(malformed("the tree")),
        Some(word) => Value::Word(word),
    })
}

fn items<'a>(
    tokens: &mut Peekable<impl Iterator<Item = &'a str>>,
    end: &str,
    depth: usize,
) -> Result<Vec<Value<'a>>, Refusal> {
    let mut items = Vec::new();
    while tokens.next_if(|&token| token == end).is_none() {
        items.push(value(tokens, depth + 1)?);
    }
    Ok(items)
}

impl<'a> Node<'a> {
    /// A field that this version of the server lacks is null.
    pub(super) fn get(&self, field: &str) -> &Value<'a> {
        self.fields.iter().find(|(name, _)| *name == field).map_or(&Value::Null, |(_, value)| value)
    }

    pub(super) fn has(&self, field: &str) -> bool {
        !matches!(self.get(field), Value::Null)
    }

    pub(super) fn is(&self, field: &str, word: &str) -> bool {
        matches!(self.get(field), Value::Word(it) if *it == word)
    }

    pub(super) fn parse<T: FromStr>(&self, field: &str) -> Result<T, Refusal> {
        self.get(field).parse().ok_or_else(|| malformed(self.name))
    }

    /// For telling names apart. A space in one may have become a line break.
    pub(super) fn name_in(&self, field: &str) -> Result<Cow<'a, str>, Refusal> {
        match *self.get(field) {
            Value::Word(word) if word.contains('\n') => Ok(word.replace('\n', " ").into()),
            Value::Word(word) => Ok(word.into()),
            _ => Err(malformed(self.name)),
        }
    }

    pub(super) fn child(&self, field: &str) -> Result<&Self, Refusal> {
        match self.get(field) {
            Value::Node(node) => Ok(node),
            _ => Err(malformed(self.name)),
        }
    }

    pub(super) fn children(&self, field: &str) -> Vec<&Self> {
        self.get(field).nodes()
    }
}

impl<'a> Value<'a> {
    pub(super) fn parse<T: FromStr>(&self) -> Option<T> {
        if let Self::Word(word) = self { word.parse().ok() } else { None }
    }

    pub(super) fn items(&self) -> &[Self] {
        if let Self::List(items) = self { items } else { &[] }
    }

    /// Itself, or those in its lists.
    pub(super) fn nodes(&self) -> Vec<&Node<'a>> {
        match self {
            Self::Node(node) => vec![node],
            list => list.items().iter().flat_map(Self::nodes).collect(),
        }
    }
}
