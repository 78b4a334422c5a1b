//! A digest of all in the catalog that an analysis rests on.
//!
//! The analysis takes it in a snapshot from before the statement was parsed, and each key query takes it again.
//! If the two are equal, the analysis still held after the user's query. What was altered and altered back in
//! between needs no stamp, since followers then evict, and so refuse the load that is under way.

use cachekit::changes::derived::Table;

use crate::catalog::{Catalog, FIRST_USER_OID};
use crate::quoting::{names, oids};
use crate::session::Session;

/// An expression for the digest, as text. It looks up only what the statement uses, and needs no privilege.
pub(crate) fn expression(catalog: &Catalog, session: &Session) -> String {
    let family = Vec::from_iter(catalog.relations.values().flat_map(|it| &it.family).copied());
    format!(
        include_str!("sql/stamp.sql"),
        relations = oids(catalog.relations.keys()),
        relation_names = names(catalog.relations.values().map(|it| &it.name)),
        family = oids(&family),
        schemas = names(&session.schemas),
        // `text(id)` is a cast, until there is a function of that name.
        function_names = names(
            catalog
                .functions
                .values()
                .map(|it| &it.name)
                .chain(catalog.types.values().map(|it| &it.name))
        ),
        types = oids(catalog.types.keys().filter(|&&oid| oid >= FIRST_USER_OID)),
        type_names = names(user_types(catalog)),
        triggers = Table::state(catalog.tables.values(), &family),
    )
}

/// A condition that holds if a temporary table, view or type may have taken one of the statement's names.
pub(crate) fn is_shadowed(catalog: &Catalog) -> String {
    let used = catalog
        .relations
        .values()
        .map(|it| &it.name)
        .chain(catalog.types.values().map(|it| &it.name));
    format!(
        "pg_catalog.pg_my_temp_schema() <> 0 AND EXISTS (SELECT FROM pg_catalog.pg_type \
         WHERE typname = ANY ({}) AND typnamespace = pg_catalog.pg_my_temp_schema())",
        names(used)
    )
}

fn user_types(catalog: &Catalog) -> impl Iterator<Item = &String> {
    catalog.types.range(FIRST_USER_OID..).map(|(_, it)| &it.name)
}
