//! From a template or an expression to the code that renders a key.

use cachekit_syntax::is_number;
use proc_macro2::{Ident, Span, TokenStream};
use quote::{ToTokens, quote};
use syn::{Expr, LitStr, Result};

use crate::arguments::Arguments;
use crate::options;
use crate::template::{Format, Placeholder, Segment, Template};
use crate::tokens::{self, local, relocate};

/// The code for one key, tag, prefix or pattern.
pub(crate) struct Rendering {
    /// Statements to run before the body, which may move or change the arguments.
    pub(crate) early: TokenStream,
    /// Statements that append to the local `key`.
    pub(crate) statements: TokenStream,
    /// It needs the local `value`, the body's successful result.
    pub(crate) is_late: bool,
    /// The steps from that result to its fields, each of which may meet a `None`.
    pub(crate) reaches: Reaches,
}

/// Each binds a local to what is inside an expression, if that is an `Option`, or else to itself.
#[derive(Default)]
pub(crate) struct Reaches(Vec<(Ident, TokenStream)>);

impl Reaches {
    /// An expression for the field of the result that `placeholder` names.
    pub(crate) fn field(&mut self, placeholder: &Placeholder, location: Span) -> TokenStream {
        let mut place = local("value").into_token_stream();
        for field in fields(placeholder, location) {
            let inside = local(&format!("inside_{}", self.0.len()));
            self.0.push((inside.clone(), relocate(place, location)));
            place = quote!(#inside.#field);
        }
        place
    }

    /// Runs `statements` unless a step meets a `None`.
    pub(crate) fn around(&self, private: &TokenStream, statements: TokenStream) -> TokenStream {
        self.0.iter().rev().fold(statements, |inner, (inside, place)| {
            quote! {
                if let #private::Some(#inside) = {
                    use #private::NotOptional as _;
                    #private::Reach(&#place).inside()
                } { #inner }
            }
        })
    }
}

impl Rendering {
    /// An expression of type `Key`.
    pub(crate) fn expression(&self, private: &TokenStream) -> TokenStream {
        assemble(private, &self.statements)
    }
}

/// Statements that bind `key` and `tags`. They are rendered in place, since moving a `Key` copies
/// its whole buffer.
pub(crate) fn bind_key_and_tags(
    private: &TokenStream,
    key_statements: &TokenStream,
    tag_renderings: &[Rendering],
) -> TokenStream {
    let (key, tags, count) = (local("key"), local("tags"), tag_renderings.len());
    let render_tags = tag_renderings.iter().enumerate().map(|(index, tag)| {
        let statements = &tag.statements;
        quote!({ let #key = &mut #tags[#index]; #statements })
    });
    quote! {
        let #key = &mut #private::Key::new();
        #key_statements
        let #tags = &mut [const { #private::Key::new() }; #count];
        #(#render_tags)*
    }
}

/// Whether `result` can be used.
#[derive(Clone, Copy)]
pub(crate) enum Timing {
    BeforeBody,
    AnyTime,
}

pub(crate) struct Renderer<'a> {
    pub(crate) private: TokenStream,
    pub(crate) arguments: &'a Arguments,
    timing: Timing,
    early_parts: usize,
}

impl<'a> Renderer<'a> {
    pub(crate) fn new(private: TokenStream, arguments: &'a Arguments, timing: Timing) -> Self {
        Self { private, arguments, timing, early_parts: 0 }
    }

    /// Text in quotes is a template; anything else gives the whole key.
    pub(crate) fn key(&mut self, source: &Expr) -> Result<Rendering> {
        if let Some(template) = options::text(source) {
            return self.template(template);
        }
        let result =
            tokens::variables(source).into_iter().find(|name| self.is_result(&name.to_string()));
        let result = result.filter(|_| matches!(self.timing, Timing::AnyTime));
        let (key, value, source) = (local("key"), local("value"), tokens::borrowed(source));
        let binding = result.as_ref().map(|result| quote!(let #result = &#value;));
        let statements = quote!(#binding #key.verbatim(#source););
        Ok(Rendering {
            early: TokenStream::new(),
            statements,
            is_late: result.is_some(),
            reaches: Reaches::default(),
        })
    }

    /// Parses a template and checks it against the function.
    pub(crate) fn checked(&self, literal: &LitStr) -> Result<Template> {
        let template = Template::parse(literal)?;
        if self.mentions_result(&template) && matches!(self.timing, Timing::BeforeBody) {
            return Err(template.error(
                "`result` is not known yet: this is rendered before the body runs; use an argument",
            ));
        }
        Ok(template)
    }

    pub(crate) fn mentions_result(&self, template: &Template) -> bool {
        template.placeholders().any(|placeholder| self.is_result(&placeholder.root))
    }

    /// A local for a part that is rendered before the body.
    pub(crate) fn early_part(&mut self) -> Ident {
        self.early_parts += 1;
        local(&format!("part_{}", self.early_parts))
    }

    /// The tags of a function that reads, which are needed for the lookup.
    pub(crate) fn reader_tags(&mut self, literals: &[LitStr]) -> Result<Vec<Rendering>> {
        let tag = |literal: &LitStr| {
            let template = Template::parse(literal)?;
            if self.mentions_result(&template) {
                return Err(template.error(format!(
                    "a tag is needed before the body runs, so it cannot use `result`; write \
                     `depends_on = [{:?}]`",
                    literal.value()
                )));
            }
            self.template(literal)
        };
        literals.iter().map(tag).collect()
    }

    pub(crate) fn template(&mut self, literal: &LitStr) -> Result<Rendering> {
        let template = self.checked(literal)?;
        let is_late = self.mentions_result(&template);
        let (private, key, mut early) = (self.private.clone(), local("key"), TokenStream::new());
        let mut reaches = Reaches::default();
        let statements = render(&template, |placeholder| {
            if self.is_result(&placeholder.root) {
                let field = reaches.field(placeholder, literal.span());
                return Ok(append_place(&private, &field, placeholder, literal.span()));
            }
            let root = self
                .arguments
                .resolve(&placeholder.root)
                .map_err(|message| template.error(message))?;
            let append = append(&private, root, placeholder, literal.span());
            if !is_late {
                return Ok(append);
            }
            let (part, rendered) = (self.early_part(), assemble(&private, &append));
            early.extend(quote!(let #part = #private::String::from(#rendered.as_str());));
            Ok(quote!(#key.literal(&#part);))
        })?;
        Ok(Rendering { early, statements, is_late, reaches })
    }

    /// The function's path and these arguments.
    pub(crate) fn default_key(&self, arguments: &[&Ident]) -> TokenStream {
        let (key, subject) = (local("key"), local("subject"));
        let whole = Placeholder {
            root: String::new(),
            fields: Vec::new(),
            format: Format::Plain,
            must_be_integer: false,
        };
        let arguments =
            arguments.iter().map(|name| append(&self.private, name, &whole, name.span()));
        quote!(#key.literal(#subject.instance.path()); #(#key.literal(":"); #arguments)*)
    }

    pub(crate) fn is_result(&self, name: &str) -> bool {
        name == "result" && self.arguments.named(name).is_none()
    }
}

/// Statements that append `template` to the local `key`, with each placeholder's from `append`.
pub(crate) fn render(
    template: &Template,
    mut append: impl FnMut(&Placeholder) -> Result<TokenStream>,
) -> Result<TokenStream> {
    let key = local("key");
    let statements = template.segments.iter().map(|segment| match segment {
        Segment::Text(text) => Ok(quote!(#key.literal(#text);)),
        Segment::Placeholder(placeholder) => append(placeholder),
    });
    statements.collect()
}

pub(crate) fn assemble(private: &TokenStream, statements: &TokenStream) -> TokenStream {
    let (key, owned) = (local("key"), local("owned_key"));
    quote!({
        let mut #owned = #private::Key::new();
        let #key = &mut #owned;
        #statements
        #owned
    })
}

/// Statements that append a placeholder's value. Their type errors show at `location`.
pub(crate) fn append(
    private: &TokenStream,
    root: impl ToTokens,
    placeholder: &Placeholder,
    location: Span,
) -> TokenStream {
    append_place(private, &place(root, placeholder, location), placeholder, location)
}

/// An expression for the field of `root` that a placeholder names.
pub(crate) fn place(root: impl ToTokens, placeholder: &Placeholder, location: Span) -> TokenStream {
    let fields = fields(placeholder, location);
    quote!(#root #(.#fields)*)
}

fn fields(placeholder: &Placeholder, location: Span) -> impl Iterator<Item = TokenStream> {
    placeholder.fields.iter().map(move |field| match field.parse() {
        Ok(index) if is_number(field) => {
            proc_macro2::Literal::u32_unsuffixed(index).into_token_stream()
        }
        _ => identifier(field, location).into_token_stream(),
    })
}

pub(crate) fn append_place(
    private: &TokenStream,
    place: &TokenStream,
    placeholder: &Placeholder,
    location: Span,
) -> TokenStream {
    let key = local("key");
    let check = placeholder.must_be_integer.then(|| quote!(#private::integer(&#place);));
    let plain = quote!({
        use #private::{RenderAny as _, RenderFast as _};
        #check
        (&#private::Argument(&#place)).render(#key);
    });
    let statements = match placeholder.format {
        Format::Plain => plain,
        Format::Hash => quote!(#key.digest(&#place);),
        Format::Lower => {
            let part = assemble(private, &plain);
            quote!(#key.lowered(&#part);)
        }
    };
    relocate(statements, location)
}

/// `name` as an identifier, raw if it is a keyword.
pub(crate) fn identifier(name: &str, span: Span) -> Ident {
    match syn::parse_str::<Ident>(&format!("r#{name}")) {
        Ok(_) => Ident::new_raw(name, span),
        Err(_) if is_number(name) => Ident::new(&format!("_{name}"), span),
        Err(_) => Ident::new(name, span),
    }
}
