//! The annotated function: where its body is, and what that body returns.

use proc_macro2::{Ident, TokenStream, TokenTree};
use quote::{ToTokens, quote};
use syn::{
    Block, Error, Expr, GenericArgument, ItemFn, PathArguments, Result, ReturnType, Stmt, Type,
    TypeParamBound, parse_quote,
};

use crate::arguments::{Arguments, bare};
use crate::tokens::{self, local};

pub(crate) struct Function {
    pub(crate) item: ItemFn,
    pub(crate) arguments: Arguments,
    /// What the body returns.
    pub(crate) output: Type,
    pub(crate) kind: Kind,
    /// `#[async_trait]`'s statements that bind the arguments. They stay ahead of the expansion.
    prelude: Vec<Stmt>,
    body: Vec<Stmt>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    /// An `async fn`, or one that returns a future.
    Async,
    Plain,
}

/// How the body's block takes the arguments.
#[derive(Clone, Copy)]
pub(crate) enum Capture {
    Move,
    /// Leaves what it does not consume to the code after it.
    AsNeeded,
}

impl Function {
    pub(crate) fn parse(tokens: TokenStream) -> Result<Self> {
        let mut item: ItemFn = syn::parse2(tokens::keep_precedence(tokens)).map_err(|error| {
            Error::new(
                error.span(),
                "this attribute goes on a function with a body; in a trait, put it on each \
                 implementation",
            )
        })?;
        let span = item.sig.fn_token.span;
        let declared = match &item.sig.output {
            ReturnType::Default => parse_quote!(()),
            ReturnType::Type(_, ty) => bare(ty).clone(),
        };
        let (kind, output) = match future_output(&declared).cloned() {
            _ if item.sig.asyncness.is_some() => (Kind::Async, declared),
            Some(output) => (Kind::Async, output),
            None => (Kind::Plain, declared),
        };
        if let Some(constness) = item.sig.constness {
            return Err(Error::new_spanned(
                constness,
                "the cache works only at run time; remove `const`",
            ));
        }
        let mut arguments = Arguments::of(&item.sig);
        let block = body_block(&mut item, kind).ok_or(Error::new(
            span,
            "this attribute needs the body to be one async block, boxed or not; move the rest into it, or write `async fn`",
        ))?;
        let statements = block.stmts.clone().into_iter();
        let is_async_trait = tokens::variables(&*block).iter().any(|name| name == "__ret");
        let is_boxed = is_async_trait && kind == Kind::Async && item.sig.asyncness.is_none();
        let (prelude, body) = statements
            .partition(|statement| is_boxed && restore_pattern(statement, &mut arguments));
        Ok(Self { item, arguments, output, kind, prelude, body })
    }

    /// The output, for attributes that store it and so must be able to name it.
    pub(crate) fn concrete_output(&self) -> Result<&Type> {
        if has_impl_trait(&self.output) {
            return Err(Error::new_spanned(
                &self.output,
                "a cached function cannot return `impl Trait`; name the type",
            ));
        }
        Ok(&self.output)
    }

    /// The variables that the body may use.
    pub(crate) fn variables(&self) -> Vec<Ident> {
        self.body.iter().flat_map(tokens::variables).collect()
    }

    /// `AsNeeded` if code that runs after the body mentions an argument.
    pub(crate) fn capture_for(&self, afterwards: impl ToTokens) -> Capture {
        let arguments: Vec<_> =
            self.arguments.bindings().into_iter().chain(&self.arguments.receiver).collect();
        let mentions_one =
            tokens::variables(afterwards).iter().any(|variable| arguments.contains(&variable));
        if mentions_one { Capture::AsNeeded } else { Capture::Move }
    }

    /// The body as a future of its own, so that its `return` and `?` come back to the expansion.
    /// The return that is never taken gives them the declared type.
    pub(crate) fn body(&self, private: &TokenStream, capture: Capture) -> TokenStream {
        let (statements, never) = (&self.body, local("never"));
        let capture = matches!(capture, Capture::Move).then(|| quote!(move));
        let mut output = self.output.clone();
        infer_impl_traits(&mut output);
        if self.kind == Kind::Plain {
            return quote!(#private::plain::<#output, _>(#capture || { #(#statements)* }));
        }
        quote! {
            async #capture {
                if let ::core::option::Option::Some(#never) = ::core::option::Option::None::<#output> {
                    return #never;
                }
                { #(#statements)* }
            }
        }
    }

    /// An expression for the output of the future `step`.
    pub(crate) fn wait(&self, private: &TokenStream, step: impl ToTokens) -> TokenStream {
        match self.kind {
            Kind::Async => quote!(#step.await),
            // The statement ends the step's borrows, as `.await` would.
            Kind::Plain => {
                let output = local("output");
                quote!(({ let #output = #private::now(#private::pin!(#step)); #output }))
            }
        }
    }

    /// A statement that does not compile if the function was taken for a plain one, and its `value`
    /// turns out to be a future.
    pub(crate) fn refuse_future(
        &self,
        private: &TokenStream,
        value: &Ident,
    ) -> Option<TokenStream> {
        (self.kind == Kind::Plain).then(|| {
            quote!({
                use #private::{EndsWithFuture as _, EndsWithValue as _};
                #private::has_written((&#private::Returns::of(&#value)).ending());
            })
        })
    }

    /// An expression of type `Driver`.
    pub(crate) fn driver(&self, private: &TokenStream) -> TokenStream {
        match self.kind {
            Kind::Async => quote!(#private::Driver::Task),
            Kind::Plain => quote!(#private::Driver::Thread),
        }
    }

    pub(crate) fn replace_body(&mut self, statements: TokenStream) {
        self.body = vec![Stmt::Expr(Expr::Verbatim(statements), None)];
        let statements = self.prelude.iter().chain(&self.body).cloned().collect();
        if let Some(block) = body_block(&mut self.item, self.kind) {
            block.stmts = statements;
        }
    }
}

/// The function's block. In one that returns a future, that must be only `async move {..}`, boxed or
/// not, and this is the block inside.
fn body_block(item: &mut ItemFn, kind: Kind) -> Option<&mut Block> {
    if item.sig.asyncness.is_some() || kind == Kind::Plain {
        return Some(&mut item.block);
    }
    let [Stmt::Expr(tail, None)] = &mut item.block.stmts[..] else { return None };
    let future = match tail {
        Expr::Call(call) => {
            let is_box =
                call.func.to_token_stream().to_string().replace(' ', "").ends_with("Box::pin");
            call.args.first_mut().filter(|_| is_box)?
        }
        Expr::MethodCall(call) => {
            let is_box = call.method == "boxed" || call.method == "boxed_local";
            is_box.then_some(&mut *call.receiver)?
        }
        tail => tail,
    };
    let Expr::Async(future) = future else { return None };
    // The key borrows arguments that the body may not mention.
    future.capture.get_or_insert_with(Default::default);
    Some(&mut future.block)
}

/// The `T` of `impl Future<Output = T>`, `Pin<Box<dyn Future<Output = T>>>` or `BoxFuture<'_, T>`.
fn future_output(ty: &Type) -> Option<&Type> {
    fn in_path(path: &syn::Path) -> Option<&Type> {
        let segment = path.segments.last()?;
        let PathArguments::AngleBracketed(generics) = &segment.arguments else { return None };
        generics.args.iter().find_map(|argument| match argument {
            GenericArgument::AssocType(binding) if binding.ident == "Output" => Some(&binding.ty),
            GenericArgument::Type(ty) if segment.ident.to_string().ends_with("BoxFuture") => {
                Some(ty)
            }
            GenericArgument::Type(ty) => future_output(ty),
            _ => None,
        })
    }
    let bounds = match bare(ty) {
        Type::Path(path) => return in_path(&path.path),
        Type::ImplTrait(bounded) => &bounded.bounds,
        Type::TraitObject(bounded) => &bounded.bounds,
        _ => return None,
    };
    bounds.iter().find_map(|bound| {
        if let TypeParamBound::Trait(bound) = bound { in_path(&bound.path) } else { None }
    })
}

/// `#[async_trait]` binds each owned argument again in the body, and moves its pattern there.
fn restore_pattern(statement: &Stmt, arguments: &mut Arguments) -> bool {
    let Stmt::Local(syn::Local { pat, init: Some(init), .. }) = statement else { return false };
    let Some(source) = tokens::variables(&init.expr).pop() else { return false };
    let is_renamed = source.to_string().starts_with("__arg");
    let keeps_name = matches!(pat, syn::Pat::Ident(binding) if binding.ident == source);
    let argument = arguments
        .list
        .iter_mut()
        .find(|argument| argument.name().is_some_and(|name| name.ident == source));
    argument
        .filter(|_| is_renamed != keeps_name)
        .map(|argument| argument.pattern = pat.clone())
        .is_some()
}

pub(crate) fn has_impl_trait(ty: &Type) -> bool {
    tokens::flatten(ty)
        .iter()
        .any(|token| matches!(token, TokenTree::Ident(ident) if ident == "impl"))
}

fn infer_impl_traits(ty: &mut Type) {
    match ty {
        Type::Path(path) => {
            for segment in &mut path.path.segments {
                let PathArguments::AngleBracketed(generics) = &mut segment.arguments else {
                    continue;
                };
                for argument in &mut generics.args {
                    if let GenericArgument::Type(ty) = argument {
                        infer_impl_traits(ty);
                    }
                }
            }
        }
        Type::Tuple(tuple) => tuple.elems.iter_mut().for_each(infer_impl_traits),
        Type::Group(group) => infer_impl_traits(&mut group.elem),
        ty if has_impl_trait(ty) => *ty = parse_quote!(_),
        _ => {}
    }
}
