//! Comparing all the attributes in a program with each other.

mod names;
pub mod usage;

use std::fmt;

use self::names::Names;
use self::usage::{Role, USAGES, Usage};

/// A likely mistake that [`check_keys`] found. It displays as one line, which starts with the
/// attribute's file and line.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Finding {
    file: &'static str,
    line: u32,
    message: String,
}

/// Compares the templates of every attribute that is linked into the program, and finds:
///
/// - an eviction that no reader's key, tag or dependency can match;
/// - a tag where a key was meant, and the reverse;
/// - two readers of different types on one template;
/// - a put that lacks its reader's tags or version;
/// - what the feature `lints` warns of. It sees an argument that the key leaves out only if that has a
///   common type, such as a number, a string, a `Uuid` or one whose name ends in `Id`.
///
/// ```standalone_crate
/// #[cachekit::cacheable("user:{id}")]
/// async fn user(id: u64) -> String { String::new() }
///
/// #[cachekit::cache_evict("users:{id}")]
/// async fn rename(id: u64) {}
///
/// let findings = cachekit::testing::check_keys(); // in your test: assert_eq!(findings, [])
/// assert!(findings[0].to_string().contains(r#"the nearest is the key "user:{id}""#));
/// ```
///
/// It sees the names in templates, and those that a cached body writes in `key!` or `depends_on`.
/// Declare any others with [`check_keys_with`].
pub fn check_keys() -> Vec<Finding> {
    check_keys_with([""; 0])
}

/// [`check_keys`], with templates for the keys and tags that no attribute shows: those of `wrap`,
/// `get`, `key = EXPR` and `ResponseTags`, or those that another program reads.
pub fn check_keys_with(templates: impl IntoIterator<Item: AsRef<str>>) -> Vec<Finding> {
    let declared =
        Vec::from_iter(templates.into_iter().map(|template| Names::of(template.as_ref())));
    let mut findings = Vec::new();
    for usage in USAGES {
        let mut others =
            Vec::from_iter(USAGES.iter().filter(|other| other.may_share_service(usage)));
        others.sort_by_key(|other| (other.file, other.line));
        let messages = match usage.role {
            Role::Evicts => check_eviction(usage, &others, &declared),
            Role::Puts => check_put(usage, &others),
            Role::Reads | Role::ReadsInProcess => check_reader(usage, &others),
        };
        let slips = usage.slips.iter().map(|&slip| slip.to_owned());
        findings.extend(slips.chain(messages).map(|message| Finding {
            file: usage.file,
            line: usage.line,
            message,
        }));
    }
    findings.sort();
    findings.dedup();
    findings
}

/// Finds the templates of a feed that no reader's key, tag or dependency can match, such as `kv:{id}`
/// beside a reader of `kvs:{id}`. It needs no database.
///
/// `also_read` has the templates that no attribute shows, as for [`check_keys_with`]. Needs the feature
/// `postgres` too.
#[cfg(feature = "postgres")]
pub fn check_feed(changes: &crate::changes::PostgresChanges, also_read: &[&str]) -> Vec<Finding> {
    let mut usages = Vec::from_iter(USAGES);
    usages.sort_by_key(|usage| (usage.file, usage.line));
    let (held, declared) =
        (held(&usages), Vec::from_iter(also_read.iter().copied().map(Names::of)));
    let finding = |(place, table, template): (&'static std::panic::Location<'_>, &str, &str)| {
        let names = Names::of(template);
        let mut read = held.iter().map(|held| &held.names).chain(&declared);
        (!read.any(|read| read.overlap(&names))).then(|| Finding {
            file: place.file(),
            line: place.line(),
            message: format!("{table} evicts {template:?}, {}", unmatched(&names, &held)),
        })
    };
    changes.templates().filter_map(finding).collect()
}

fn unmatched(names: &Names, held: &[Held<'_>]) -> String {
    let nearest = held.iter().min_by_key(|held| held.names.distance(names));
    let nearest = nearest.map(|held| format!("; the nearest is {held}")).unwrap_or_default();
    format!("which no reader's key, tag or dependency can match{nearest}")
}

/// What an entry has a name as.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Key,
    Tag,
    Dependency,
}

/// A name that some entry has.
struct Held<'a> {
    kind: Kind,
    template: &'a str,
    names: Names,
    by: &'a Usage,
}

fn held<'a>(usages: &[&'a Usage]) -> Vec<Held<'a>> {
    let mut all = Vec::new();
    for &by in usages {
        for (kind, templates) in
            [(Kind::Key, by.keys), (Kind::Tag, by.tags), (Kind::Dependency, by.dependencies)]
        {
            // A put's key and tags count only if somebody reads them.
            if !by.reads() && (by.role, kind) != (Role::Puts, Kind::Dependency) {
                continue;
            }
            all.extend(templates.iter().map(|&template| Held {
                kind,
                template,
                names: Names::of(template),
                by,
            }));
        }
    }
    all
}

/// One thing that a `#[cache_evict]` names.
struct Target {
    option: &'static str,
    template: &'static str,
    names: Names,
    /// Besides dependencies.
    reaches: Kind,
}

fn targets(usage: &Usage) -> Vec<Target> {
    let each = |option, templates: &'static [&str], names: fn(&str) -> Names, reaches| {
        templates.iter().map(move |&template| Target {
            option,
            template,
            names: names(template),
            reaches,
        })
    };
    each("key", usage.keys, Names::of, Kind::Key)
        .chain(each("tag", usage.tags, Names::of, Kind::Tag))
        .chain(each("prefix", usage.prefixes, Names::under, Kind::Key))
        .chain(each("pattern", usage.patterns, Names::matching, Kind::Key))
        .collect()
}

fn check_eviction(usage: &Usage, others: &[&Usage], declared: &[Names]) -> Vec<String> {
    let (held, targets) = (held(others), targets(usage));
    let matches_something = |target: &Target| {
        let is_reached = |held: &&Held<'_>| [target.reaches, Kind::Dependency].contains(&held.kind);
        let reached = held.iter().filter(is_reached).map(|held| &held.names);
        reached.chain(declared).any(|names| names.overlap(&target.names))
    };
    let complaint = |target: &Target| {
        // A writer may evict a name as both key and tag, without knowing which the readers use.
        if targets.iter().filter(|twin| twin.names == target.names).any(matches_something) {
            return None;
        }
        let Target { option, template, names, reaches } = target;
        let start = format!("evicts the {option} {template:?}");
        if let Some(held) = held.iter().find(|held| held.names.overlap(names)) {
            let fix = match reaches {
                Kind::Tag => format!("write {:?} without `tags`", held.template),
                _ => format!("write `tags = [{:?}]`", held.template),
            };
            return Some(format!("{start}, which matches only {held}; {fix}"));
        }
        Some(format!("{start}, {}", unmatched(names, &held)))
    };
    targets.iter().filter_map(complaint).collect()
}

/// The readers among `others` that have the template of `usage`.
fn readers_of<'a>(usage: &'a Usage, others: &'a [&Usage]) -> impl Iterator<Item = &'a Usage> {
    let key = |usage: &Usage| usage.keys.first().map(|template| Names::of(template));
    let has_same_key =
        move |other: &&Usage| other.reads() && key(other).is_some_and(|it| Some(it) == key(usage));
    others.iter().copied().filter(has_same_key)
}

fn check_reader(usage: &Usage, others: &[&Usage]) -> Vec<String> {
    let is_earlier = |other: &&Usage| {
        other.role == usage.role && (other.file, other.line) < (usage.file, usage.line)
    };
    let complaint = |other: &Usage| {
        let (own, theirs) = usage.value.zip(other.value).filter(|(own, theirs)| own != theirs)?;
        let (template, place) = (usage.keys.first()?, other.place());
        Some(format!(
            "reads {template:?} as `{own}`, and {place} reads it as `{theirs}`; give each a template of its own"
        ))
    };
    readers_of(usage, others).filter(is_earlier).filter_map(complaint).collect()
}

fn check_put(usage: &Usage, others: &[&Usage]) -> Vec<String> {
    let mut messages = Vec::new();
    for reader in readers_of(usage, others) {
        let (template, place) = (usage.keys[0], reader.place());
        let is_given =
            |tag: &str| usage.tags.iter().any(|own| Names::of(own).overlap(&Names::of(tag)));
        for tag in reader.tags.iter().filter(|tag| !is_given(tag)) {
            messages.push(format!(
                "puts {template:?} without the tag {tag:?}, so the reader at {place} misses it; add the tag"
            ));
        }
        if let Some((own, theirs)) =
            usage.version.zip(reader.version).filter(|(own, theirs)| own != theirs)
        {
            messages.push(format!(
                "puts {template:?} with version {own}, so the reader at {place} misses it; write `version = {theirs}`"
            ));
        }
    }
    messages
}

impl fmt::Display for Held<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = match self.kind {
            Kind::Key => "key",
            Kind::Tag => "tag",
            Kind::Dependency => "dependency",
        };
        write!(f, "the {kind} {:?} at {}", self.template, self.by.place())
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}: {}", self.file, self.line, self.message)
    }
}

/// As it displays, so that a failed assertion is readable.
impl fmt::Debug for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
