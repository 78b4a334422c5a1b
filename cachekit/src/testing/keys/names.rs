//! The set of names that a template can give.

use std::collections::HashSet;

use cachekit_syntax::template::{Segment, Template, may_be_rendered};

#[derive(PartialEq)]
pub(super) struct Names(Vec<Token>);

#[derive(Clone, Copy, PartialEq)]
enum Token {
    Character(char),
    AnyCharacter,
    /// Any number of the characters that an argument is rendered in.
    Argument,
    AnyText,
}

impl Names {
    /// What is not a template stands for itself.
    pub(super) fn of(template: &str) -> Self {
        let template = Template::parse(template).unwrap_or_else(|_| Template::of_name(template));
        let tokens = |segment| match segment {
            Segment::Text(text) => text.chars().map(Token::Character).collect(),
            Segment::Placeholder(_) => vec![Token::Argument],
        };
        Self(template.segments.into_iter().flat_map(tokens).collect())
    }

    pub(super) fn under(prefix: &str) -> Self {
        let Self(mut tokens) = Self::of(prefix);
        tokens.push(Token::AnyText);
        Self(tokens)
    }

    pub(super) fn matching(pattern: &str) -> Self {
        let wildcard = |token| match token {
            Token::Character('*') => Token::AnyText,
            Token::Character('?') => Token::AnyCharacter,
            other => other,
        };
        Self(Self::of(pattern).0.into_iter().map(wildcard).collect())
    }

    /// Whether some name is in both. It searches the pairs of positions that one text can reach.
    pub(super) fn overlap(&self, other: &Self) -> bool {
        let (mut ahead, mut seen) = (vec![(0, 0)], HashSet::new());
        while let Some((own, theirs)) = ahead.pop() {
            if !seen.insert((own, theirs)) {
                continue;
            }
            let (left, right) = (self.0.get(own), other.0.get(theirs));
            if left.is_some_and(Token::repeats) {
                ahead.push((own + 1, theirs));
            }
            if right.is_some_and(Token::repeats) {
                ahead.push((own, theirs + 1));
            }
            match (left, right) {
                (None, None) => return true,
                (Some(left), Some(right)) if left.shares_a_character_with(*right) => {
                    ahead.push((
                        own + usize::from(!left.repeats()),
                        theirs + usize::from(!right.repeats()),
                    ));
                }
                _ => {}
            }
        }
        false
    }

    /// How many tokens must be added, removed or changed to turn one into the other.
    pub(super) fn distance(&self, other: &Self) -> usize {
        let mut row = Vec::from_iter(0..=other.0.len());
        for (index, own) in self.0.iter().enumerate() {
            let mut diagonal = std::mem::replace(&mut row[0], index + 1);
            for (at, theirs) in other.0.iter().enumerate() {
                let least =
                    (diagonal + usize::from(own != theirs)).min(row[at] + 1).min(row[at + 1] + 1);
                diagonal = std::mem::replace(&mut row[at + 1], least);
            }
        }
        row[other.0.len()]
    }
}

impl Token {
    fn repeats(&self) -> bool {
        matches!(self, Self::Argument | Self::AnyText)
    }

    fn shares_a_character_with(self, other: Self) -> bool {
        match (self, other) {
            (Self::Character(own), Self::Character(theirs)) => own == theirs,
            (Self::Character(character), Self::Argument)
            | (Self::Argument, Self::Character(character)) => may_be_rendered(character),
            _ => true,
        }
    }
}
