//! Templates that stand for any number of names: one for each item of a list, or none for `None`.

use super::part::{NONE, Part};
use super::{Key, MAX_BYTES};

/// The names that a template stands for, or the texts that one placeholder does.
#[derive(Debug)]
pub struct KeySet(Vec<Text>);

#[derive(Clone, Debug, Default)]
struct Text {
    text: String,
    /// It spells out a list whose items have names of their own.
    has_whole_list: bool,
}

impl KeySet {
    pub fn of(text: &str) -> Self {
        Self(vec![Text { text: text.to_owned(), has_whole_list: false }])
    }

    /// The value's own text, and if it is a list also that of each item.
    pub fn of_part<Kind>(value: &(impl Part<Kind> + ?Sized)) -> Self {
        let mut texts = Self(Vec::new());
        texts.add_part(value);
        texts
    }

    pub(super) fn add_part<Kind>(&mut self, value: &(impl Part<Kind> + ?Sized)) {
        let (mut key, own) = (Key::new(), self.0.len());
        value.write(&mut key);
        self.0.push(Text { text: key.as_str().to_owned(), has_whole_list: false });
        value.list(self);
        self.0[own].has_whole_list = self.0.len() > own + 1;
    }

    pub fn lowered(mut self) -> Self {
        for Text { text, .. } in &mut self.0 {
            let (mut part, mut lowered) = (Key::new(), Key::new());
            part.literal(text);
            lowered.lowered(&part);
            lowered.as_str().clone_into(text);
        }
        self
    }

    pub fn without_none(mut self) -> Self {
        self.0.retain(|Text { text, .. }| text != NONE);
        self
    }

    pub fn literal(mut self, literal: &str) -> Self {
        self.0.iter_mut().for_each(|Text { text, .. }| text.push_str(literal));
        self
    }

    /// Each of these followed by each of `next`.
    pub fn then(self, next: &Self) -> Self {
        let join = |start: &Text, end: &Text| Text {
            text: [&*start.text, &end.text].concat(),
            has_whole_list: start.has_whole_list || end.has_whole_list,
        };
        // Nothing can be stored under a name past the limit, and the items have their own.
        let fits = |(start, end): &(&Text, &Text)| {
            !(start.has_whole_list || end.has_whole_list)
                || start.text.len() + end.text.len() <= MAX_BYTES
        };
        let pairs = self.0.iter().flat_map(|start| next.0.iter().map(move |end| (start, end)));
        Self(pairs.filter(fits).map(|(start, end)| join(start, end)).collect())
    }
}

impl IntoIterator for KeySet {
    type Item = String;
    type IntoIter = std::vec::IntoIter<String>;

    fn into_iter(self) -> Self::IntoIter {
        let fitting =
            self.0.into_iter().filter(|it| !it.has_whole_list || it.text.len() <= MAX_BYTES);
        Vec::from_iter(fitting.map(|Text { text, .. }| text)).into_iter()
    }
}

/// `Reach(&value).inside()` finds the inherent method for an `Option`, and else [`NotOptional`].
#[derive(Debug)]
pub struct Reach<'a, T: ?Sized>(pub &'a T);

impl<'a, T> Reach<'a, Option<T>> {
    pub fn inside(&self) -> Option<&'a T> {
        self.0.as_ref()
    }
}

pub trait NotOptional<'a, T: ?Sized> {
    fn inside(&self) -> Option<&'a T>;
}

impl<'a, T: ?Sized> NotOptional<'a, T> for Reach<'a, T> {
    fn inside(&self) -> Option<&'a T> {
        Some(self.0)
    }
}
