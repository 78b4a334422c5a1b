use crate::key;

/// Which instantiation of a generic function is calling.
///
/// Instantiations share their key, so that one eviction reaches them all, but an entry written by
/// one is a miss for the others. Callers that are not generic match every entry.
#[derive(Clone, Copy, Debug, Default)]
pub struct Instance(&'static str);

impl Instance {
    /// `closure` is written inside the function, so its type's name spells out the generics.
    #[inline]
    pub fn of<F>(closure: &F) -> Self {
        Self(std::any::type_name_of_val(closure))
    }

    /// The function's full path: the start of the key where there is no template.
    #[inline]
    pub fn path(self) -> &'static str {
        let mut path = self.0;
        while let Some(outer) = path.strip_suffix("::{{closure}}") {
            path = outer;
        }
        path
    }

    pub(crate) fn is_generic(self) -> bool {
        self.0.contains('<')
    }

    #[inline]
    pub(crate) fn matches(self, other: Self) -> bool {
        std::ptr::eq(self.0, other.0)
            || !self.is_generic()
            || !other.is_generic()
            || self.arguments().eq(other.arguments())
    }

    /// The stored form: zero for a caller that is not generic.
    pub(crate) fn fingerprint(self) -> u64 {
        if !self.is_generic() {
            return 0;
        }
        let digest = key::sha256(&self.arguments().collect::<Vec<_>>().join(","));
        digest.first_chunk().map_or(1, |bytes| u64::from_be_bytes(*bytes).max(1))
    }

    pub(crate) fn matches_fingerprint(self, stored: u64) -> bool {
        stored == 0 || [0, stored].contains(&self.fingerprint())
    }

    /// The text in each outermost `<..>`. Of `<Type as Trait<A>>`, `Type` and `<A>`, so that
    /// the methods of a type's reading and writing traits share their entries.
    fn arguments(self) -> impl Iterator<Item = &'static str> {
        let mut rest = self.0;
        let groups = std::iter::from_fn(move || {
            let (_, inside) = rest.split_once('<')?;
            let (group, after) = inside.split_at(closing_bracket(inside));
            rest = after;
            Some(group)
        });
        groups
            .flat_map(|group| match group.split_once(" as ") {
                Some((own, implemented)) => [own, implemented.trim_start_matches(|c| c != '<')],
                None => [group, ""],
            })
            .filter(|argument| !argument.is_empty())
    }
}

fn closing_bracket(text: &str) -> usize {
    let (mut depth, mut previous) = (1, ' ');
    let closes = |character| {
        match character {
            '<' => depth += 1,
            '>' if previous != '-' => depth -= 1,
            _ => {}
        }
        previous = character;
        depth == 0
    };
    text.find(closes).unwrap_or(text.len())
}
