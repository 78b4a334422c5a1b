//! What each attribute in the program says of itself. Public only for expansions.

#![allow(missing_docs, missing_debug_implementations)]

pub use linkme;

#[linkme::distributed_slice]
pub static USAGES: [Usage];

pub struct Usage {
    pub file: &'static str,
    pub line: u32,
    pub role: Role,
    pub service: Service,
    /// All these are templates.
    pub keys: &'static [&'static str],
    pub tags: &'static [&'static str],
    pub dependencies: &'static [&'static str],
    pub prefixes: &'static [&'static str],
    pub patterns: &'static [&'static str],
    /// `None` if it is computed.
    pub version: Option<u32>,
    /// The value's type as written, without paths and wrappers. `None` if that tells nothing.
    pub value: Option<&'static str>,
    /// What is doubtful about it, whatever the others say.
    pub slips: &'static [&'static str],
}

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Reads,
    /// With `local` or `request`.
    ReadsInProcess,
    Puts,
    Evicts,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Service {
    Global,
    Named(&'static str),
    Computed,
}

impl Usage {
    pub(super) fn reads(&self) -> bool {
        matches!(self.role, Role::Reads | Role::ReadsInProcess)
    }

    pub(super) fn may_share_service(&self, other: &Self) -> bool {
        self.service == other.service || [self.service, other.service].contains(&Service::Computed)
    }

    pub(super) fn place(&self) -> String {
        format!("{}:{}", self.file, self.line)
    }
}
