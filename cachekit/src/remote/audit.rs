//! Checking the names that a writer learnt only while its body ran, which no lease has guarded.
//!
//! It holds their versions, and then reads the journal. An evictor tells the journal and then deletes.
//! So the writer either finds its name there, or loses the version that it holds.

use smol_str::SmolStr;

use super::{HeldTags, Session};
use crate::Error;
use crate::names::{Dependencies, Eviction, Mark, Names};
use crate::store::journal::{Journal, Position};
use crate::store::record::Tag;

impl<'a> Session<'a> {
    /// Call it once `names` are [held](Self::hold_late). The function that it gives tells what has changed
    /// since a position, which is anything if that cannot be told.
    pub(crate) async fn audit(
        self,
        names: Vec<&SmolStr>,
    ) -> Result<impl Fn(Position) -> Vec<Mark> + use<'a>, Error> {
        let are_pending = self.ask_backlog(&names, |pending, name| pending.covers_dependency(name));
        let pending = names.into_iter().zip(are_pending).filter(|&(_, is_pending)| is_pending);
        // A tag's mark touches the name both as a tag and as a dependency.
        let pending = Vec::from_iter(pending.map(|it| Mark::of(&Eviction::Tag(it.0.clone()))));

        let journal = self.read_one(self.keyspace().journal()).await?;
        let journal = journal.as_deref().and_then(Journal::decode);
        Ok(move |position| {
            let marks = journal.as_ref().and_then(|it| self.remote.history.since(position, it));
            [&marks.unwrap_or_else(|| vec![Mark::of_anything()])[..], &pending].concat()
        })
    }
}

impl HeldTags {
    /// Whether a value passes its audit: these `changes` touch none of its late `names` and
    /// `dependencies`, and the entries that those came from had the versions that are held now.
    pub(crate) fn pass<'a>(
        &self,
        names: Names<'a>,
        dependencies: &'a Dependencies,
        changes: &[Mark],
    ) -> bool {
        dependencies.agree_with(|name, version| self.has(&Tag::Dependency(name.clone()), version))
            && names.dependencies(dependencies.names()).are_untouched_by(changes)
    }
}
