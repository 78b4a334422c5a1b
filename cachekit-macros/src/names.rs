//! Templates that stand for any number of names: those of `#[cache_evict]` and `depends_on`.
//!
//! ```text
//! let part = KeySet::of_part(&ARGUMENT);                   // before the body
//! if let Some(inside) = Reach(&value).inside() {           // after it
//!     USE(KeySet::of("").literal("text").then(&part).then(&KeySet::of_part(&inside.FIELD)));
//! }
//! ```

use proc_macro2::{Ident, Span, TokenStream};
use quote::quote;
use syn::{LitStr, Result};

use crate::function::{Capture, Function};
use crate::key::{Reaches, Renderer, Timing, append_place, assemble, place};
use crate::options::Options;
use crate::template::{Format, Placeholder, Segment};
use crate::tokens::{locals, relocate};

/// The code for the names of one template.
pub(crate) struct Names {
    /// Statements to run before the body, which may move or change the arguments.
    pub(crate) early: TokenStream,
    /// An expression of type `KeySet`.
    expression: TokenStream,
    /// It needs the local `value`, the body's successful result.
    pub(crate) is_late: bool,
    reaches: Reaches,
}

#[derive(Clone, Copy)]
pub(crate) enum Purpose<'a> {
    /// A field that is `None` is part of a name, since an entry may have been stored under that.
    Eviction,
    /// A field that is `None` refers to nothing. In a batch, `ids` stands for one id at a time.
    Dependency { ids: Option<&'a Ident> },
}

impl Names {
    /// The one name that a `Key` expression gives.
    pub(crate) fn single(private: &TokenStream, key: &TokenStream, is_late: bool) -> Self {
        let expression = quote!(#private::KeySet::of(#key.as_str()));
        Self { early: TokenStream::new(), expression, is_late, reaches: Reaches::default() }
    }

    pub(crate) fn of(
        renderer: &mut Renderer<'_>,
        literal: &LitStr,
        purpose: Purpose<'_>,
    ) -> Result<Self> {
        let (template, private, location) =
            (renderer.checked(literal)?, renderer.private.clone(), literal.span());
        let (mut early, mut reaches) = (TokenStream::new(), Reaches::default());
        let mut expression = quote!(#private::KeySet::of(""));
        for segment in &template.segments {
            expression.extend(match segment {
                Segment::Text(text) => quote!(.literal(#text)),
                Segment::Placeholder(placeholder) if renderer.is_result(&placeholder.root) => {
                    let texts = texts(
                        &private,
                        &reaches.field(placeholder, location),
                        placeholder,
                        location,
                    );
                    match purpose {
                        Purpose::Eviction => quote!(.then(&#texts)),
                        Purpose::Dependency { .. } => quote!(.then(&#texts.without_none())),
                    }
                }
                Segment::Placeholder(placeholder) => {
                    let root = renderer
                        .arguments
                        .resolve(&placeholder.root)
                        .map_err(|message| template.error(message))?;
                    let texts =
                        texts(&private, &place(root, placeholder, location), placeholder, location);
                    if matches!(purpose, Purpose::Dependency { ids: Some(ids) } if ids == root) {
                        quote!(.then(&#texts))
                    } else {
                        let part = renderer.early_part();
                        early.extend(quote!(let #part = #texts;));
                        quote!(.then(&#part))
                    }
                }
            });
        }
        Ok(Self { early, expression, is_late: renderer.mentions_result(&template), reaches })
    }

    /// The statement that `use_them` makes of the expression, to be run if there are any names.
    pub(crate) fn used(
        &self,
        private: &TokenStream,
        use_them: impl FnOnce(&TokenStream) -> TokenStream,
    ) -> TokenStream {
        self.reaches.around(private, use_them(&self.expression))
    }
}

/// A `KeySet` expression for one placeholder. Its type errors show at `location`.
fn texts(
    private: &TokenStream,
    place: &TokenStream,
    placeholder: &Placeholder,
    location: Span,
) -> TokenStream {
    let check = placeholder.must_be_integer.then(|| quote!(#private::integer(&#place);));
    let texts = match placeholder.format {
        Format::Plain => quote!(#private::KeySet::of_part(&#place)),
        Format::Lower => quote!(#private::KeySet::of_part(&#place).lowered()),
        Format::Hash => {
            let key = assemble(private, &append_place(private, place, placeholder, location));
            quote!(#private::KeySet::of(#key.as_str()))
        }
    };
    relocate(if check.is_some() { quote!({ #check #texts }) } else { texts }, location)
}

/// The templates of `depends_on`.
pub(crate) fn dependencies(
    options: &Options,
    function: &Function,
    ids: Option<&Ident>,
) -> Result<Vec<Names>> {
    let Some(setting) = options.get("depends_on") else { return Ok(Vec::new()) };
    let mut renderer = Renderer::new(options.private(), &function.arguments, Timing::AnyTime);
    let names = |literal| Names::of(&mut renderer, literal, Purpose::Dependency { ids });
    let templates = setting.texts()?;
    templates.iter().map(names).collect()
}

/// Makes the body declare its `depends_on`, as if it called the function of that name.
pub(crate) fn declare_dependencies(options: &Options, function: &mut Function) -> Result<()> {
    let private = options.private();
    let (mut before, mut after) = (TokenStream::new(), TokenStream::new());
    for names in dependencies(options, function, None)? {
        before.extend(names.early.clone());
        let declaration = names.used(&private, |names| quote!(#private::depend_on(#names);));
        if names.is_late { &mut after } else { &mut before }.extend(declaration);
    }
    if before.is_empty() && after.is_empty() {
        return Ok(());
    }

    let [output, shape, value, error] = locals(["output", "shape", "value", "error"]);
    let run = function.wait(&private, function.body(&private, Capture::AsNeeded));
    function.replace_body(quote! {
        use #private::{FallibleShape as _, PlainShape as _};
        #before
        let #output = #run;
        let #shape = (&#private::Returns::of(&#output)).shape();
        match #private::Shape::split(#shape, #output) {
            #private::Ok(#value) => {
                #after
                #private::Shape::ok(#shape, #value)
            }
            #private::Err(#error) => #private::Shape::err(#shape, #error),
        }
    });
    Ok(())
}
