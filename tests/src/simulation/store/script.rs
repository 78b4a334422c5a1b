//! A whole change in one step, as a single Redis server makes it.

use cachekit::__private::{Commit, Committed};
use cachekit::store::{Condition, Write};

use super::{Cluster, Defect};

type Note = Box<dyn Fn(&[u8]) -> Option<Vec<u8>> + Send + Sync>;

/// A commit as the server has it, which may be after its caller has gone.
pub(super) struct Script {
    journal: String,
    note: Option<Note>,
    writes: Vec<Write>,
    messages: Vec<String>,
}

impl Script {
    pub(super) fn of(commit: &Commit<'_>) -> Self {
        Self {
            journal: commit.journal().to_owned(),
            note: commit.note().map(|note| Box::new(note) as _),
            writes: commit.writes().to_vec(),
            messages: commit.messages().to_vec(),
        }
    }

    /// Whether it stores a record whatever is there, as a `set` does.
    pub(super) fn overwrites(&self) -> bool {
        let overwrites =
            |write: &Write| write.record().is_some() && write.condition() == Condition::Always;
        self.writes.iter().any(overwrites)
    }

    pub(super) fn run(&self, cluster: &Cluster) -> Committed {
        let mut journal = cluster.get(&self.journal);
        if let Some(note) = &self.note
            && let Some(record) = journal.take()
            && cluster.shape.defect != Some(Defect::SkipsJournal)
        {
            let records = &mut cluster.state().records;
            let (_, expires) = records.remove(&self.journal).unwrap();
            records.extend(note(&record).map(|noted| (self.journal.clone(), (noted, expires))));
        }

        let applied: Vec<_> = self.writes.iter().map(|write| cluster.apply(write)).collect();
        if applied.contains(&true) {
            self.messages.iter().for_each(|message| cluster.publish(message));
        }
        Committed::new(applied, journal.unwrap_or_default())
    }
}
