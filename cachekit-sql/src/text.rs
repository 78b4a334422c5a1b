//! The little that is read from a statement's own text. All else comes from the server's tree.

use crate::refusal::Refusal;

/// The server logs about a hundred bytes for each byte that it analyses.
pub(crate) const MOST_BYTES: usize = 32 << 10;
pub(crate) const MOST_PARENTHESES: usize = 64;

/// Each join lists the columns of all before it, so a tree grows with the square of their number.
pub(crate) const MOST_JOINS: usize = 64;

/// The tokens of a text, each with its offset, without spaces and comments. A token is a word, something
/// in quotes, or one other character.
fn tokens(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let mut at = 0;
    std::iter::from_fn(move || {
        loop {
            let (start, rest) = (at, &text[at..]);
            let first = rest.chars().next()?;
            at += length_of_token(rest, first).unwrap_or(rest.len());
            if !(first.is_ascii_whitespace() || rest.starts_with("--") || rest.starts_with("/*")) {
                return Some((start, &text[start..at]));
            }
        }
    })
}

/// `None` if it has no end.
fn length_of_token(text: &str, first: char) -> Option<usize> {
    let is_in_word = |it: char| it == '_' || it.is_ascii_alphanumeric() || !it.is_ascii();
    match text.as_bytes() {
        [b'-', b'-', ..] => text.find(['\n', '\r']),
        [b'/', b'*', ..] => length_of_comment(text.as_bytes()),
        [b'e' | b'E', b'\'', rest @ ..] => Some(2 + length_to_quote(rest, b'\'', Some(b'\\'))?),
        [quote @ (b'\'' | b'"'), rest @ ..] => Some(1 + length_to_quote(rest, *quote, None)?),
        [b'$', next, ..] if !next.is_ascii_digit() => {
            let end = 1 + text[1..].find(|it| !is_in_word(it))?;
            let Some(tag) = text.get(..=end).filter(|tag| tag.ends_with('$')) else {
                return Some(1);
            };
            Some(text[tag.len()..].find(tag)? + 2 * tag.len())
        }
        _ if is_in_word(first) => text.find(|it| !is_in_word(it) && it != '$'),
        _ => Some(first.len_utf8()),
    }
}

fn length_of_comment(text: &[u8]) -> Option<usize> {
    let (mut at, mut depth) = (2, 1_usize);
    while depth > 0 {
        (at, depth) = match text.get(at..at + 2)? {
            b"/*" => (at + 2, depth + 1),
            b"*/" => (at + 2, depth - 1),
            _ => (at + 1, depth),
        };
    }
    Some(at)
}

fn length_to_quote(text: &[u8], quote: u8, escape: Option<u8>) -> Option<usize> {
    let mut at = 0;
    loop {
        match *text.get(at)? {
            byte if Some(byte) == escape || byte == quote && text.get(at + 1) == Some(&quote) => {
                at += 2
            }
            byte if byte == quote => return Some(at + 1),
            _ => at += 1,
        }
    }
}

/// The statements of a script, each with the offset at which it starts.
pub fn statements(script: &str) -> Vec<(usize, &str)> {
    let (mut statements, mut span) = (Vec::new(), None);
    for (at, token) in tokens(script).chain([(script.len(), ";")]) {
        match token {
            ";" => statements.extend(span.take().map(|(start, end)| (start, &script[start..end]))),
            _ => span = Some((span.map_or(at, |(start, _)| start), at + token.len())),
        }
    }
    statements
}

/// Refuses what need not, or must not, be sent to the server.
pub(crate) fn screen(text: &str) -> Result<(), Refusal> {
    let first =
        tokens(text).map(|(_, token)| token).find(|&token| token != "(").unwrap_or_default();
    // The server has a better word for a stray character, such as a no-break space.
    if first.is_ascii()
        && !["select", "with", "values", "table"]
            .iter()
            .any(|word| first.eq_ignore_ascii_case(word))
    {
        return Err(Refusal::NotARead);
    }
    if text.len() > MOST_BYTES {
        return Err(Refusal::TooLong);
    }
    if text.contains('\0') {
        return Err(Refusal::Invalid("it holds a NUL character".to_owned()));
    }
    if statements(text).len() > 1 {
        return Err(Refusal::SeveralStatements);
    }
    let depths = tokens(text).scan(0_usize, |depth, (_, token)| {
        *depth = (*depth + usize::from(token == "(")).saturating_sub(usize::from(token == ")"));
        Some(*depth)
    });
    let joins = tokens(text).filter(|(_, token)| token.eq_ignore_ascii_case("join")).count();
    if depths.max() > Some(MOST_PARENTHESES) || joins > MOST_JOINS {
        return Err(Refusal::TooComplex);
    }
    Ok(())
}

/// It serves only to word a refusal.
pub(crate) fn has_a_word_for_writing(text: &str) -> bool {
    tokens(text).any(|(_, token)| {
        ["into", "update", "delete"].iter().any(|word| token.eq_ignore_ascii_case(word))
    })
}

/// What is between the quotes of the literal at this offset. `None` unless it is written in the plain way,
/// in one piece and with no escape.
pub(crate) fn plain_literal(text: &str, offset: usize) -> Option<&str> {
    let mut tokens = tokens(text).skip_while(|&(at, _)| at < offset);
    let (_, token) = tokens.next().filter(|&(at, _)| at == offset)?;
    let is_continued = tokens.next().is_some_and(|(_, next)| next.starts_with('\''));
    token
        .strip_prefix('\'')?
        .strip_suffix('\'')
        .filter(|inside| !is_continued && !inside.contains('\\'))
}

/// The number at this offset, if it has only a minus, digits and a point.
pub(crate) fn plain_number(text: &str, offset: usize) -> Option<&str> {
    let rest = text.get(offset..)?;
    let digits = rest.strip_prefix('-').unwrap_or(rest);
    let after = digits.trim_start_matches(|it: char| it.is_ascii_digit() || it == '.');
    let goes_on = after.starts_with(|it: char| it.is_alphanumeric() || it == '_');
    (after.len() < digits.len() && !goes_on).then(|| &rest[..rest.len() - after.len()])
}

#[cfg(test)]
mod tests {
    use super::{plain_literal, plain_number, statements};

    #[test]
    fn only_a_bare_semicolon_ends_a_statement() {
        for statement in [
            "SELECT ';', 'it''s;', \";\"\";\", é",
            r"SELECT E'\';', e'\\', '\'",
            "SELECT $$;$$, $a$ $$; $a$, a$b$, $1",
            "SELECT /* ; /* ; */ ; */ 1 -- ;\n + 1",
        ] {
            let script = format!("-- first\n{statement} ;; TABLE t");
            assert_eq!(statements(&script), [(9, statement), (script.len() - 7, "TABLE t")]);
        }
        for unfinished in ["'a;", "\"é;", "$é", "$a$;", "E'\\", "$"] {
            assert_eq!(statements(unfinished), [(0, unfinished)]);
        }
        assert_eq!(statements(" /* ; "), []);
    }

    #[test]
    fn a_number_is_plain_only_if_all_of_it_is_read() {
        assert_eq!(
            ["1.5)", "-.5", "7"].map(|it| plain_number(it, 0)),
            [Some("1.5"), Some("-.5"), Some("7")]
        );
        assert_eq!(
            ["1e3", "1_000", "0x1f", "-(-1)", "- 1", ""].map(|it| plain_number(it, 0)),
            [None; 6]
        );
    }

    #[test]
    fn a_literal_is_plain_only_without_tricks() {
        assert_eq!(plain_literal("a = '2020-01-01'::date", 4), Some("2020-01-01"));
        for text in [
            "a = E'now'",
            "a = 'no'\n'w'",
            "a = $$now$$",
            "a = U&'now'",
            r"a = 'n\ow'",
            "a=  b",
            "'  ''x'",
        ] {
            assert_eq!(plain_literal(text, 4), None, "{text}");
        }
    }
}
