//! Telling the instantiations of a generic function apart.
//!
//! They share their key, so that one eviction reaches them all, but an entry written by one is a
//! miss for the others. Callers that are not generic match every entry.

use std::sync::OnceLock;

/// Who is calling: the name of a closure inside the function, which spells out its generics.
#[derive(Clone, Copy, Debug, Default)]
pub struct Instance {
    name: &'static str,
    memo: Option<&'static Memo>,
}

/// The fingerprints of a function's first few instantiations, by the address of their name.
pub(crate) type Memo = [OnceLock<(usize, Fingerprint)>; 4];

/// Hashes of the parts of an instance's name. A part that it lacks is zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Fingerprint {
    /// The type and const arguments.
    pub(crate) arguments: u32,
    /// Of a trait's method. A default method has an instantiation for each implementor.
    pub(crate) method: u32,
    pub(crate) implementor: u32,
}

impl Instance {
    #[inline]
    pub(crate) fn new(name: &'static str, memo: &'static Memo) -> Self {
        Self { name, memo: Some(memo) }
    }

    /// The function's full path: the start of the key where there is no template.
    #[inline]
    pub fn path(self) -> &'static str {
        let mut path = self.name;
        while let Some(outer) = path.strip_suffix("::{{closure}}") {
            path = outer;
        }
        path
    }

    #[inline]
    pub(crate) fn fingerprint(self) -> Fingerprint {
        if self.name.is_empty() { Fingerprint::default() } else { self.remembered() }
    }

    #[inline]
    fn remembered(self) -> Fingerprint {
        let address = self.name.as_ptr().addr();
        for memo in self.memo.map_or(&[][..], |memo| memo) {
            let &(known, fingerprint) = memo.get_or_init(|| (address, Fingerprint::of(self.name)));
            if known == address {
                return fingerprint;
            }
        }
        Fingerprint::of(self.name)
    }

    /// Few writers are generic, so a hit seldom has to look its own fingerprint up.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn may_read(self, written: &Fingerprint) -> bool {
        *written == Fingerprint::default() || self.may_read_generic(*written)
    }

    /// Whether `written` is by an instantiation of this function that this process has called.
    pub(crate) fn is_sibling_of(self, written: &Fingerprint) -> bool {
        self.memo.into_iter().flatten().filter_map(OnceLock::get).any(|known| known.1 == *written)
    }

    fn may_read_generic(self, written: Fingerprint) -> bool {
        let own = self.fingerprint();
        own == Fingerprint::default() || own.matches(written)
    }
}

impl Fingerprint {
    fn matches(self, other: Self) -> bool {
        (self.arguments == other.arguments || self.arguments == 0 || other.arguments == 0)
            && (self.method != other.method || self.implementor == other.implementor)
    }

    fn of(name: &str) -> Self {
        let mut fingerprint = Self::default();
        for (before, inside, after) in groups(name) {
            // `<Type as Trait>` and `<impl Trait for Type>` stand where a path segment would.
            if before.is_empty() || before.ends_with("::") {
                fingerprint.implementor = hash(0, inside);
                fingerprint.method = hash(
                    0,
                    after.trim_start_matches(':').split([':', '<']).next().unwrap_or_default(),
                );
                fingerprint.arguments = groups(inside)
                    .fold(fingerprint.arguments, |state, (_, inside, _)| hash(state, inside));
            } else {
                fingerprint.arguments = hash(fingerprint.arguments, inside);
            }
        }
        fingerprint
    }
}

/// Each outermost `<..>`: the text since the last one, the text inside, and all that follows.
fn groups(mut rest: &str) -> impl Iterator<Item = (&str, &str, &str)> {
    std::iter::from_fn(move || {
        let (before, open) = rest.split_once('<')?;
        let (mut depth, mut previous) = (1, ' ');
        let closes = |character| {
            depth += i32::from(character == '<') - i32::from(character == '>' && previous != '-');
            previous = character;
            depth == 0
        };
        let (inside, after) = open.split_once(closes)?;
        rest = after;
        Some((before, inside, after))
    })
}

/// FNV-1a, from zero, over the words of `text`. Lifetimes are left out: only some compilers print
/// them, and `#[async_trait]` adds its own.
fn hash(state: u32, text: &str) -> u32 {
    let words =
        text.split(['<', '>', ',', ' ']).filter(|word| !word.is_empty() && !word.starts_with('\''));
    words
        .flat_map(|word| word.bytes().chain([b' ']))
        .fold(state, |state, byte| (state ^ u32::from(byte)).wrapping_mul(0x0100_0193))
}

#[cfg(test)]
mod tests {
    use super::Fingerprint;

    fn share_entries(left: &str, right: &str) -> bool {
        Fingerprint::of(left).matches(Fingerprint::of(right))
    }

    #[test]
    fn instantiations_are_kept_apart() {
        assert!(!share_entries("app::find<u8>::{{closure}}", "app::find<u16>::{{closure}}"));
        assert!(!share_entries(
            "app::Repo<app::User>::save",
            "<app::Repo<app::Order> as app::Read>::find"
        ));
        assert!(!share_entries(
            "<app::A as app::Read>::provided",
            "<app::B as app::Read>::provided<'_>"
        ));
        assert!(!share_entries("app::call<fn() -> u8, u8>", "app::call<fn() -> u8, u16>"));
    }

    #[test]
    fn different_functions_share_entries() {
        assert!(share_entries("app::find<u8>", "app::save"));
        assert!(share_entries(
            "<app::Users as app::Read>::find<'_, '_>",
            "<app::Importer as app::Write>::save<'_>"
        ));
        assert!(share_entries(
            "app::users::<impl app::Db>::find",
            "app::admin::<impl app::Write for app::Admin>::save"
        ));
        assert!(share_entries(
            "app::Repo<'_, app::User>::save",
            "<app::Repo<app::User> as app::Read>::find"
        ));
    }
}
