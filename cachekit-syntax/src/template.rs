//! Templates: text with placeholders, such as `user:{id}` or `user:<0>`.

/// A template that is well formed. What its placeholders stand for is up to whoever reads it.
#[derive(Clone, Debug, PartialEq)]
pub struct Template {
    /// Never two texts in a row.
    pub segments: Vec<Segment>,
}

/// A part of a template.
#[derive(Clone, Debug, PartialEq)]
pub enum Segment {
    /// With its doubled braces made single.
    Text(String),
    /// Stands for a value.
    Placeholder(Placeholder),
}

/// `{source}` or `{source:format}`.
#[derive(Clone, Debug, PartialEq)]
pub struct Placeholder {
    /// An argument with its fields, or a column, as written.
    pub source: String,
    /// How the value is rendered.
    pub format: Format,
}

/// What follows the colon in a placeholder.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Format {
    /// Nothing does.
    Plain,
    /// A digest of the value.
    Hash,
    /// The value in lower case.
    Lower,
}

impl Template {
    /// The error names the cause and the fix.
    pub fn parse(mut rest: &str) -> Result<Self, String> {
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
                '<' => after.split_once('>').filter(|(inside, _)| looks_like_a_placeholder(inside)),
                _ => None,
            };
            if let Some((inside, after)) = inside {
                segments.push(Segment::Placeholder(Placeholder::parse(inside)?));
                rest = after;
                continue;
            }
            match segments.last_mut() {
                Some(Segment::Text(text)) => text.push(first),
                _ => segments.push(Segment::Text(first.into())),
            }
            rest = &after[usize::from(matches!(first, '{' | '}'))..];
        }
        Ok(Self { segments })
    }

    /// One that stands for `name` alone, whatever that holds.
    pub fn of_name(name: &str) -> Self {
        Self { segments: vec![Segment::Text(name.to_owned())] }
    }

    /// In order.
    pub fn placeholders(&self) -> impl Iterator<Item = &Placeholder> {
        self.segments.iter().filter_map(|segment| match segment {
            Segment::Placeholder(placeholder) => Some(placeholder),
            Segment::Text(_) => None,
        })
    }

    /// Whether it has no placeholder.
    pub fn is_constant(&self) -> bool {
        self.placeholders().next().is_none()
    }

    /// The text before the first placeholder.
    pub fn start(&self) -> &str {
        match self.segments.first() {
            Some(Segment::Text(text)) => text,
            _ => "",
        }
    }

    /// Its text with `mark` for each placeholder.
    pub fn outline(&self, mark: &str) -> String {
        let parts = self.segments.iter().map(|segment| match segment {
            Segment::Text(text) => text.as_str(),
            Segment::Placeholder(_) => mark,
        });
        parts.collect()
    }

    /// Whether some values would make `name` of it.
    pub fn could_give(&self, name: &str) -> bool {
        if !name.starts_with(self.start()) {
            return false;
        }
        // Where the segments so far may end, in ascending order.
        let mut ends = vec![0];
        for segment in &self.segments {
            let mut next = Vec::new();
            for &at in &ends {
                match segment {
                    Segment::Text(text) if name[at..].starts_with(text) => {
                        next.push(at + text.len())
                    }
                    Segment::Placeholder(_) if next.last().is_none_or(|&last| last < at) => {
                        let value =
                            name[at..].char_indices().take_while(|it| may_be_rendered(it.1));
                        next.push(at);
                        next.extend(value.map(|(offset, it)| at + offset + it.len_utf8()));
                    }
                    _ => {}
                }
            }
            ends = next;
        }
        ends.last() == Some(&name.len())
    }
}

impl Placeholder {
    fn parse(inside: &str) -> Result<Self, String> {
        let (source, format) = match inside.split_once(':') {
            Some((source, format)) => (source, Some(format.trim())),
            None => (inside, None),
        };
        if source.trim().is_empty() {
            return Err("a placeholder must say which value it takes, as in `{id}`".into());
        }
        let format = match format {
            None => Format::Plain,
            Some("hash") => Format::Hash,
            Some("lower") => Format::Lower,
            Some(_) => {
                let source = source.trim();
                return Err(format!(
                    "`{{{inside}}}` has an unknown format; write `{{{source}}}`, `{{{source}:lower}}`, \
                     or `{{{source}:hash}}` for an argument without `Display`"
                ));
            }
        };
        Ok(Self { source: source.to_owned(), format })
    }
}

/// Otherwise the angle brackets around it are text, as in `<all users>`.
fn looks_like_a_placeholder(inside: &str) -> bool {
    let (source, format) = inside.split_once(':').unwrap_or((inside, ""));
    let mut names = source.trim().split('.').map(|name| name.strip_prefix("r#").unwrap_or(name));
    names.all(|name| name.chars().all(is_name_character))
        && format.trim().chars().all(|it| is_name_character(it) || ".:?#".contains(it))
}

/// Whether the name of a variable or a field can hold it.
pub fn is_name_character(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

/// Whether it can be in the text of one value, where others are percent-encoded.
pub fn may_be_in_a_value(character: char) -> bool {
    character.is_alphanumeric() || "-_.@+%".contains(character)
}

/// The same for any placeholder, which may be a list.
pub fn may_be_rendered(character: char) -> bool {
    may_be_in_a_value(character) || "[,]".contains(character)
}

#[cfg(test)]
mod tests {
    use super::Template;

    #[test]
    fn both_brackets_make_placeholders_and_the_rest_is_text() {
        for (text, outline) in [
            ("user:{id}:<0>", "user:_:_"),
            ("<self.r#type: lower>/{ é :hash}", "_/_"),
            ("{{a}}{b}", "{a}_"),
            ("<all users> <a-b> a<b", "<all users> <a-b> a<b"),
        ] {
            assert_eq!(Template::parse(text).unwrap().outline("_"), outline);
        }
        for text in ["", "{", "a}", "{}", "<>", "{id:?}", "<id:?>", "{:lower}"] {
            assert!(Template::parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_template_could_give_only_what_values_can_make_of_it() {
        let gives = |template, name| Template::parse(template).unwrap().could_give(name);
        for name in ["post:7", "post:", "post:%none", "post:[1,2]", "post:é-1"] {
            assert!(gives("post:{id}", name), "{name}");
        }
        for name in ["post:7:comments", "posts:7", "post", "post:a b"] {
            assert!(!gives("post:{id}", name), "{name}");
        }
        assert!(gives("{a}-{b}-x", "1-2-3-x-x") && gives("{a}{b}:c", "é:c") && gives("all", "all"));
        assert!(!gives("{a}-{b}-x", "1-x") && !gives("all", "all:1"));
    }
}
