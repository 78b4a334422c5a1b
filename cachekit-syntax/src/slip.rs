//! Names that are well formed, and probably not what their writer meant.
//!
//! Any of these could be right, since a name may hold any text. Whoever reads the name decides whether to
//! refuse it or to warn.

use std::fmt;

use crate::template::{Template, is_name_character};
use crate::{closest, is_number};

/// Stands for a placeholder in a template's outline.
const VALUE: char = '\0';

const SEPARATORS: [char; 2] = [':', '/'];

/// What a name is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Role {
    /// The key of an entry.
    Key,
    /// A tag of an entry, or a name that it depends on.
    Label,
    /// One key or tag to evict.
    Eviction,
    /// The start of the keys to evict.
    Prefix,
    /// The keys to evict, with wildcards.
    Pattern,
}

/// What the placeholders of a template could stand for.
#[derive(Clone, Copy, Debug)]
pub enum Values<'a> {
    /// A function's arguments, or a table's columns.
    Named(&'a [String]),
    /// Any variable in scope.
    Any,
    /// It is no template but a finished name, which may hold a user's text.
    None,
}

/// It displays as the cause and the fix.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Slip {
    /// A placeholder as another library or language spells it.
    ForeignPlaceholder {
        /// Such as `$id`.
        written: String,
        /// What goes between the braces.
        meant: String,
    },
    /// A placeholder in a name that nothing renders.
    Unrendered(String),
    /// This character before a placeholder, as in `${id}`.
    Sigil(char),
    /// A value's name without its braces.
    BareName(String),
    /// A `*` outside a pattern.
    Wildcard,
    /// A wildcard of SQL or of a regular expression.
    ForeignWildcard(&'static str),
    /// This character between two names.
    SeveralNames(char),
    /// White space at the start, at the end, or between a colon and a value.
    Space,
}

/// The slips in a template, the surest first.
pub fn in_template(template: &Template, role: Role, values: Values<'_>) -> Vec<Slip> {
    let text = template.outline(&VALUE.to_string());
    let is_stored_text = role == Role::Key && matches!(values, Values::None);
    if let Some(slip) = foreign_placeholder(&text, values) {
        return vec![slip];
    }
    // A key that is stored under such text is also found under it.
    let of_text = [wildcard(&text, role), several_names(&text), space(&text)];
    let of_text = of_text.into_iter().filter(|_| !is_stored_text);
    let slips = sigil(&text).into_iter().chain(of_text.flatten());
    slips.chain(bare_names(template, &text, values)).collect()
}

/// The surest slip in a name that is taken as it is. Most names need only a glance.
#[inline]
pub fn in_name(name: &str, role: Role) -> Option<Slip> {
    let is_usual = |byte: u8| byte.is_ascii_alphanumeric() | matches!(byte, b':' | b'-' | b'_');
    let is_usual = name.bytes().fold(true, |all, byte| all & is_usual(byte));
    if is_usual { None } else { in_unusual_name(name, role) }
}

fn in_unusual_name(name: &str, role: Role) -> Option<Slip> {
    let is_suspect = |c: char| "{<$#*^,;".contains(c) || c.is_whitespace();
    if !(name.contains(is_suspect) || name.ends_with('%') || name.contains(":%")) {
        return None;
    }
    in_template(&Template::of_name(&name.replace(VALUE, "")), role, Values::None).into_iter().next()
}

fn foreign_placeholder(text: &str, values: Values<'_>) -> Option<Slip> {
    let known = match values {
        Values::Named(names) => names,
        Values::Any => &[],
        Values::None => return unrendered(text),
    };
    // Without a placeholder, any word after a sigil may be a misspelt value.
    let is_any_word_suspect = !text.contains(VALUE) && !matches!(values, Values::Named([]));
    let named = |word: &str| {
        let plain = |name: &str| name.replace(['_', '-'], "").to_lowercase();
        let is_always_there = matches!((values, word), (Values::Named(_), "self" | "result"));
        let name = known.iter().find(|name| plain(name) == plain(word)).cloned();
        name.or(is_always_there.then(|| word.to_owned()))
    };
    text.match_indices(['#', '$', '{', '<', '%']).find_map(|(at, sigil)| {
        let rest = text[at + 1..].trim_start_matches(' ');
        let word = &rest[..rest.find(|c| !is_name_character(c)).unwrap_or(rest.len())];
        let position = word.trim_start_matches(['p', 'a']);
        let meant = match (sigil, named(word)) {
            ("%", _) if matches!(word, "s" | "d") => "0".to_owned(),
            ("%", _) => return None,
            (_, Some(name)) => name,
            ("{", _) if is_number(word) => word.to_owned(),
            // SQL counts its parameters from 1.
            ("$", _) if word.len() == 1 && is_number(word) => {
                word.parse::<u8>().ok()?.saturating_sub(1).to_string()
            }
            _ if position.len() == 1 && is_number(position) => position.to_owned(),
            _ if is_any_word_suspect && word.starts_with(char::is_alphabetic) => {
                closest(word, known.iter().map(String::as_str)).unwrap_or(word).to_owned()
            }
            _ => return None,
        };
        let written =
            if sigil == "{" { format!("{{{{{word}}}}}") } else { format!("{sigil}{word}") };
        Some(Slip::ForeignPlaceholder { written, meant })
    })
}

/// None at the start, which Redis may take as a hash tag. Other brackets than braces must enclose a whole
/// part, since a type's name has them too.
fn unrendered(name: &str) -> Option<Slip> {
    let is_variable = |name: &str| {
        let name = name.strip_suffix(|c: char| c.is_ascii_digit()).unwrap_or(name);
        name.starts_with(|c: char| c.is_ascii_lowercase())
            && name.chars().all(|c| c.is_alphabetic() || "_.".contains(c))
    };
    let in_braces = name.trim_start_matches('{').split('{').skip(1).find_map(|rest| {
        let (inside, _) = rest.split_once('}')?;
        (inside == "0" || is_variable(inside)).then(|| format!("{{{inside}}}"))
    });
    let is_placeholder = |part: &&str| {
        let inside = part.strip_prefix('$').or_else(|| part.strip_prefix('<')?.strip_suffix('>'));
        matches!(*part, "%s" | "%d" | "{}" | "<0>") || inside.is_some_and(is_variable)
    };
    let whole_part = || name.split(SEPARATORS).skip(1).find(is_placeholder).map(str::to_owned);
    in_braces.or_else(whole_part).map(Slip::Unrendered)
}

fn sigil(text: &str) -> Option<Slip> {
    let starts_with_one = |part: &str| {
        ['$', '#']
            .into_iter()
            .find(|&it| part.strip_prefix(it).is_some_and(|it| it.starts_with(VALUE)))
    };
    text.split(SEPARATORS).find_map(starts_with_one).map(Slip::Sigil)
}

/// Beside a placeholder, a word such as `name` in `user:{id}:name` is likelier to say what is cached.
fn bare_names(template: &Template, text: &str, values: Values<'_>) -> Vec<Slip> {
    let Values::Named(names) = values else { return Vec::new() };
    let is_bare = |name: &&String| {
        let is_rendered =
            template.placeholders().any(|it| it.source.split('.').next() == Some(name));
        let is_forgotten =
            is_id(name) && !is_rendered && !text.contains(&format!("{name}:{VALUE}"));
        let mut words = text.split(|c| !is_name_character(c) && c != VALUE).skip(1);
        (template.is_constant() || is_forgotten) && words.any(|word| word == *name)
    };
    names.iter().filter(is_bare).cloned().map(Slip::BareName).collect()
}

/// Whether a value of this name identifies something.
pub fn is_id(name: &str) -> bool {
    name == "id" || name.ends_with("_id")
}

fn wildcard(text: &str, role: Role) -> Option<Slip> {
    if role != Role::Pattern && text.contains('*') {
        return Some(Slip::Wildcard);
    }
    let as_a_part: &[_] = if role == Role::Pattern { &["%", ".*", ".+"] } else { &["%"] };
    let part = as_a_part.iter().copied().find(|&it| text.split(SEPARATORS).any(|part| part == it));
    let matches_many = matches!(role, Role::Prefix | Role::Pattern);
    let others = [
        ("^", text.starts_with('^')),
        ("%", text.ends_with('%')),
        ("[0-9]", text.contains("[0-9]")),
    ];
    let other = others.into_iter().find(|&(_, is_there)| is_there && matches_many).map(|it| it.0);
    part.or(other).map(Slip::ForeignWildcard)
}

/// A comma between values, as in `tile:{x},{y}`, or in a list, is no such thing.
fn several_names(text: &str) -> Option<Slip> {
    let starts_a_name = |rest: &str| {
        let after_word = rest.trim_start_matches(is_name_character);
        rest.starts_with(char::is_alphabetic) && after_word.starts_with(':')
    };
    let mut lists = 0_usize;
    text.char_indices().find_map(|(at, character)| {
        let (before, rest) = (&text[..at], &text[at + character.len_utf8()..]);
        lists += usize::from("[(<{".contains(character));
        lists = lists.saturating_sub("])>}".contains(character).into());
        let separates = match character {
            ',' | ';' if rest.trim_start().starts_with(char::is_alphabetic) => true,
            ',' | ';' => {
                rest.trim_start().starts_with(VALUE) && before.ends_with(char::is_alphabetic)
            }
            ' ' => before.ends_with(VALUE) && starts_a_name(rest),
            _ => false,
        };
        (separates && lists == 0).then_some(Slip::SeveralNames(character))
    })
}

fn space(text: &str) -> Option<Slip> {
    let is_padded = text.starts_with(char::is_whitespace)
        || text.ends_with(char::is_whitespace)
        || text.contains(&format!(": {VALUE}"));
    is_padded.then_some(Slip::Space)
}

impl fmt::Display for Slip {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SAME: &str = "is plain text, so all values would share one name";
        match self {
            Self::ForeignPlaceholder { written, meant } => {
                write!(f, "`{written}` {SAME}; write `{{{meant}}}`")
            }
            Self::Unrendered(written) => write!(
                f,
                "`{written}` {SAME}; put the value there, as `key!(\"user:{{id}}\")` does"
            ),
            Self::Sigil(sigil) => {
                write!(f, "the `{sigil}` before a placeholder stays in the name; remove it")
            }
            Self::BareName(name) => write!(f, "`{name}` {SAME}; write `{{{name}}}`"),
            Self::Wildcard => f.write_str(
                "`*` is plain text here, and matches nothing else; to reach many entries, evict a \
                 tag, a pattern, or a prefix without it",
            ),
            Self::ForeignWildcard(written) => write!(
                f,
                "`{written}` is plain text here; write a prefix without it, or a pattern with `*` or `?`"
            ),
            Self::SeveralNames(between) => {
                write!(
                    f,
                    "this is one name with {between:?} in it; give each name in quotes of its own"
                )
            }
            Self::Space => f.write_str("its white space is part of the name; remove it"),
        }
    }
}

#[cfg(test)]
mod tests;
