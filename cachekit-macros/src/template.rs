//! The template language: text with placeholders.

use syn::{Error, LitStr, Result};

pub(crate) struct Template {
    pub(crate) literal: LitStr,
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

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Format {
    Plain,
    Hash,
    Lower,
}

impl Template {
    pub(crate) fn parse(literal: &LitStr) -> Result<Self> {
        let segments = split(&literal.value()).and_then(keep_apart);
        Ok(Self {
            literal: literal.clone(),
            segments: segments.map_err(|message| Error::new(literal.span(), message))?,
        })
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

    pub(crate) fn texts(&self) -> impl Iterator<Item = &str> {
        self.segments.iter().filter_map(|segment| match segment {
            Segment::Text(text) => Some(text.as_str()),
            Segment::Placeholder(_) => None,
        })
    }

    /// Refuses other libraries' placeholders, which here would give one key for all arguments.
    pub(crate) fn check_near_misses(&self, is_argument: impl Fn(&str) -> bool) -> Result<()> {
        for text in self.texts() {
            for (at, sigil) in text.match_indices(['#', '$', '{', '<', '%']) {
                let rest = text[at + 1..].trim_start_matches(' ');
                let word = &rest[..rest.find(|c| !is_name_character(c)).unwrap_or(rest.len())];
                let position = word.trim_start_matches(['p', 'a']);
                let (written, meant) = match sigil {
                    "%" if matches!(word, "s" | "d") => (format!("%{word}"), "0"),
                    "%" => continue,
                    "{" if is_number(word) || is_argument(word) => {
                        (format!("{{{{{word}}}}}"), word)
                    }
                    _ if is_argument(word) => (format!("{sigil}{word}"), word),
                    _ if position.len() == 1 && is_number(position) => {
                        (format!("{sigil}{word}"), position)
                    }
                    _ => continue,
                };
                return Err(self.error(format!(
                    "`{written}` is plain text, so all calls would share one key; write \
                     `{{{meant}}}`"
                )));
            }
        }
        Ok(())
    }
}

type Parsed<T> = std::result::Result<T, String>;

fn split(mut rest: &str) -> Parsed<Vec<Segment>> {
    if rest.is_empty() {
        return Err("the template is empty; write a key such as \"user:{id}\"".into());
    }
    let mut segments = Vec::new();
    while let Some(first) = rest.chars().next() {
        let after = &rest[first.len_utf8()..];
        let inside = match first {
            '{' | '}' if after.starts_with(first) => None,
            '{' => Some(
                after
                    .split_once('}')
                    .ok_or("a `{` is not closed; add `}`, or write `{{` for the character")?,
            ),
            '}' => return Err("a `}` closes nothing; write `}}` for the character".into()),
            '<' => after.split_once('>').filter(|(inside, _)| {
                inside.chars().all(|c| is_name_character(c) || ".:?# ".contains(c))
            }),
            _ => None,
        };
        rest = match (inside, segments.last_mut()) {
            (Some((inside, after)), _) => {
                segments.push(Segment::Placeholder(placeholder(inside)?));
                after
            }
            (None, last) => {
                match last {
                    Some(Segment::Text(text)) => text.push(first),
                    _ => segments.push(Segment::Text(first.into())),
                }
                &after[usize::from(matches!(first, '{' | '}'))..]
            }
        };
    }
    Ok(segments)
}

fn placeholder(inside: &str) -> Parsed<Placeholder> {
    let (path, format) =
        inside.split_once(':').map_or((inside, None), |(path, format)| (path, Some(format.trim())));
    let path = path.trim();
    if path.is_empty() {
        return Err(
            "a placeholder must say which argument it takes: write `{0}` or `{name}`".into()
        );
    }
    let format = match format {
        None => Format::Plain,
        Some("hash") => Format::Hash,
        Some("lower") => Format::Lower,
        Some(_) => {
            return Err(format!(
                "`{{{inside}}}` has an unknown format; write `{{{path}}}`, `{{{path}:lower}}`, or \
                 `{{{path}:hash}}` for a type without `Display`"
            ));
        }
    };
    let mut names = path.split('.').map(|name| name.strip_prefix("r#").unwrap_or(name).to_owned());
    let is_name = |name: String| {
        is_number(&name)
            || syn::parse_str::<syn::Ident>(&format!("_{name}_")).is_ok()
                && name.starts_with(|c: char| c.is_alphabetic() || c == '_')
                && name.chars().all(is_name_character)
    };
    if !names.clone().all(is_name) {
        return Err(format!(
            "`{{{inside}}}` is not an argument or a field of one; for anything else, use `key = \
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
                if left.format != Format::Hash && between.chars().all(may_come_from_argument) =>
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

fn may_come_from_argument(character: char) -> bool {
    character.is_alphanumeric() || "-_.@+%".contains(character)
}

fn is_name_character(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

pub(crate) fn is_number(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}
