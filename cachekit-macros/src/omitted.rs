//! The arguments that a reader's key leaves out. Calls that differ only in those share an entry.

use proc_macro2::{Ident, TokenStream};
use quote::quote;
use syn::ext::IdentExt;
use syn::{Error, Expr, LitStr, Result, Type};

use crate::arguments::Argument;
use crate::function::Function;
use crate::lints::Lint;
use crate::options::{self, Options};
use crate::template::Template;
use crate::tokens::{self, flatten, relocate};
use crate::types::is_written_as_a_value;

/// Those that may be an oversight.
pub(crate) struct Omitted<'a>(Vec<(&'a Ident, &'a Argument)>);

impl<'a> Omitted<'a> {
    /// With `skip`, there may be none.
    pub(crate) fn of(options: &Options, function: &'a Function) -> Result<Self> {
        let arguments = &function.arguments;
        let in_key = match options.value("key")? {
            None => None,
            Some(source) => Some(match options::text(source) {
                None => variables_in_key(source),
                Some(template) => {
                    let template = Template::parse(template)?;
                    let roots =
                        template.placeholders().map(|it| arguments.resolve(&it.root).map(text));
                    // The renderer says what is wrong with it.
                    let Ok(roots) = roots.collect() else { return Ok(Self(Vec::new())) };
                    roots
                }
            }),
        };
        let is_in_key = |name: &Ident| in_key.as_ref().map(|names| names.contains(&text(name)));

        for name in options.skipped()? {
            let wrong = |message| Error::new(name.span(), message);
            arguments.resolve(&text(&name)).map_err(wrong)?;
            if is_in_key(&name) == Some(true) {
                return Err(wrong(format!(
                    "`{name}` is in the key; remove it there, or from `skip`"
                )));
            }
        }
        let mut omitted = arguments.bindings_with_arguments();
        omitted.retain(|(name, _)| {
            let text = text(name);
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
        let used = Vec::from_iter(function.variables().iter().map(text));
        omitted.retain(|(name, argument)| used.contains(&text(name)) && !argument.is_conditional);
        Ok(Self(omitted))
    }

    /// For those whose type shows by how it is written that it is a value. `check_keys` sees only these.
    pub(crate) fn lints(&self) -> impl Iterator<Item = Lint> {
        self.0.iter().filter(|(_, it)| is_written_as_a_value(&it.ty)).map(|(name, _)| Lint {
            location: name.span(),
            message: format!(
                "`{name}` is not in the key, so calls that differ only in it share an entry; add it to \
                 the key, or write `skip({name})` if it cannot change the result"
            ),
        })
    }

    /// For the others: statements by which the compiler warns if the type has a value's traits.
    pub(crate) fn probes(&self, private: &TokenStream) -> TokenStream {
        let is_span = |ty: &Type| flatten(ty).last().is_some_and(|last| last.to_string() == "Span");
        let others =
            self.0.iter().filter(|(_, it)| !is_written_as_a_value(&it.ty) && !is_span(&it.ty));
        let probe = |(name, _): &(&Ident, _)| {
            let probe = quote!({
                use #private::{Compared as _, Displayed as _, Serialized as _, Unkeyed as _};
                (&&#private::Omitted(&#name)).not_in_the_key();
            });
            relocate(probe, name.span())
        };
        others.map(probe).collect()
    }
}

/// With those that a template in it names, as that of `key!` does.
fn variables_in_key(source: &Expr) -> Vec<String> {
    let literals =
        flatten(source).into_iter().filter_map(|it| syn::parse2::<LitStr>(it.into()).ok());
    let templates = Vec::from_iter(literals.filter_map(|it| Template::parse(&it).ok()));
    let roots = templates.iter().flat_map(Template::placeholders).map(|it| it.root.clone());
    roots.chain(tokens::variables(source).iter().map(text)).collect()
}

fn text(name: &Ident) -> String {
    name.unraw().to_string()
}
