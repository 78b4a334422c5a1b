//! The arguments that a reader's key leaves out. Calls that differ only in those share an entry.

use proc_macro2::{Ident, TokenStream, TokenTree};
use quote::quote;
use syn::ext::IdentExt;
use syn::{Error, Result, Type};

use crate::function::Function;
use crate::options::{self, Options};
use crate::template::Template;
use crate::tokens::{self, flatten, relocate};

/// Those that may be an oversight.
pub(crate) struct Omitted<'a>(Vec<(&'a Ident, &'a Type)>);

impl<'a> Omitted<'a> {
    /// With `skip`, there may be none.
    pub(crate) fn of(options: &Options, function: &'a Function) -> Result<Self> {
        let arguments = &function.arguments;
        let in_key = match options.value("key")? {
            None => None,
            Some(source) => Some(match options::text(source) {
                None => tokens::variables(source),
                Some(template) => {
                    let template = Template::parse(template)?;
                    let roots =
                        template.placeholders().map(|it| arguments.resolve(&it.root).cloned());
                    // The renderer says what is wrong with it.
                    let Ok(roots) = roots.collect() else { return Ok(Self(Vec::new())) };
                    roots
                }
            }),
        };
        let is_among =
            |names: &[Ident], name: &Ident| names.iter().any(|it| it.unraw() == name.unraw());
        let is_in_key = |name: &Ident| in_key.as_ref().map(|names| is_among(names, name));

        for name in options.skipped()? {
            let wrong = |message| Error::new(name.span(), message);
            arguments.resolve(&name.unraw().to_string()).map_err(wrong)?;
            if is_in_key(&name) == Some(true) {
                return Err(wrong(format!(
                    "`{name}` is in the key; remove it there, or from `skip`"
                )));
            }
        }
        let mut omitted = arguments.typed_bindings();
        omitted.retain(|(name, _)| {
            let text = name.unraw().to_string();
            // `#[async_trait]` gives such a name to a `_`.
            is_in_key(name) == Some(false) && !options.skips(&text) && !text.starts_with("__arg")
        });
        if let Some((name, _)) = omitted.first().filter(|_| options.get("skip").is_some()) {
            return Err(Error::new(
                name.span(),
                format!(
                    "`{name}` is neither in the key nor in `skip`; add it to the key if it can change \
                     the result, and otherwise to `skip`"
                ),
            ));
        }
        let used = function.variables();
        omitted.retain(|(name, _)| is_among(&used, name));
        Ok(Self(omitted))
    }

    /// Statements that warn of each one whose type could be in a key.
    pub(crate) fn lints(&self, private: &TokenStream) -> TokenStream {
        let lint = |(name, _): &(&Ident, _)| {
            let lint = quote!({
                use #private::{Displayed as _, Serialized as _, Unkeyed as _};
                (&&#private::Omitted(&#name)).not_in_the_key();
            });
            relocate(lint, name.span())
        };
        self.0.iter().map(lint).collect()
    }

    /// For `check_keys`. That runs no function, and so must go by how a type is written.
    pub(crate) fn findings(&self) -> impl Iterator<Item = String> {
        self.0.iter().filter(|(_, ty)| is_written_as_a_value(ty)).map(|(name, _)| {
            format!(
                "`{name}` is not in the key, so calls that differ only in it share an entry; add it to \
                 the key, or write `skip({name})` if it cannot change the result"
            )
        })
    }
}

fn is_written_as_a_value(ty: &Type) -> bool {
    const WRAPPERS: &str = "Option Vec Box Arc Cow Path Query Json Extension HashSet BTreeSet";
    const VALUES: &str = "bool char str String u8 u16 u32 u64 u128 usize i8 i16 i32 i64 i128 isize \
        f32 f64 Uuid Ulid Url Uri PathBuf IpAddr Decimal Date NaiveDate DateTime Utc OffsetDateTime \
        Timestamp";
    let is_in = |list: &str, name: &str| list.split(' ').any(|it| it == name);
    let tokens = flatten(ty);
    let names = tokens.iter().enumerate().filter_map(|(at, token)| {
        let is_lifetime = tokens::is_punct(at.checked_sub(1).map(|at| &tokens[at]), '\'');
        let is_module = tokens::is_punct(tokens.get(at + 1), ':');
        (matches!(token, TokenTree::Ident(_)) && !is_lifetime && !is_module)
            .then(|| token.to_string())
    });
    let names = Vec::from_iter(names.filter(|name| !is_in(WRAPPERS, name)));
    !names.is_empty() && names.iter().all(|name| is_in(VALUES, name) || name.ends_with("Id"))
}
