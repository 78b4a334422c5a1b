//! What could be right as written, and probably is not.
//!
//! A stable compiler has no way for a macro to warn. So each warning is the use of a deprecated constant,
//! whose note is the message.

use cachekit_syntax::duration::{self, Span as Purpose};
use cachekit_syntax::slip::{self, Role, Slip, Values};
use proc_macro2::{Ident, Span, TokenStream};
use quote::{ToTokens, quote};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{Expr, Lit, Result};

use crate::function::Function;
use crate::options::{self, Options, Setting};
use crate::template::Template;
use crate::tokens::{flatten, generated_at};
use crate::usage;

pub(crate) struct Lint {
    location: Span,
    pub(crate) message: String,
}

/// A statement.
impl ToTokens for Lint {
    fn to_tokens(&self, tokens: &mut TokenStream) {
        let (name, message) = (Ident::new("SLIP", generated_at(self.location)), &self.message);
        tokens.extend(quote!({
            #[deprecated = #message]
            const #name: u8 = 0;
            let _ = #name;
        }));
    }
}

/// It fails on the slips that are all but certain.
pub(crate) fn find(role: usage::Role, options: &Options, function: &Function) -> Result<Vec<Lint>> {
    let mut lints = Vec::new();
    if options.flag("as_written")?.is_some() {
        return Ok(lints);
    }
    let bindings = function.arguments.bindings().into_iter().map(|it| it.unraw().to_string());
    let bindings = Vec::from_iter(bindings);
    for setting in &options.settings {
        for value in setting.values().unwrap_or_default() {
            let lint = |message| Lint { location: value.span(), message };
            let Some((literal, purpose)) = options::text(&value).zip(role_of(setting, role)) else {
                lints.extend(doubt(setting, &value).map(lint));
                continue;
            };
            let template = Template::parse(literal)?;
            let slips = slip::in_template(&template.written, purpose, Values::Named(&bindings));
            let is_meant =
                |slip: &Slip| matches!(slip, Slip::BareName(name) if options.skips(name));
            for slip in slips.into_iter().filter(|slip| !is_meant(slip)) {
                if let Some(refusal) = refusal(&slip, setting, role, &template, function) {
                    return Err(template.error(refusal));
                }
                lints.push(lint(format!("{slip}, or add `as_written` if you mean it")));
            }
        }
    }
    Ok(lints)
}

/// `None` if the option takes no template.
fn role_of(setting: &Setting, role: usage::Role) -> Option<Role> {
    Some(match (setting.name.to_string().as_str(), role) {
        ("key" | "tags", usage::Role::Evicts) => Role::Eviction,
        ("key", _) => Role::Key,
        ("tags" | "depends_on", _) => Role::Label,
        ("prefix", _) => Role::Prefix,
        ("pattern", _) => Role::Pattern,
        _ => return None,
    })
}

fn refusal(
    slip: &Slip,
    setting: &Setting,
    role: usage::Role,
    template: &Template,
    function: &Function,
) -> Option<String> {
    match (slip, role) {
        (Slip::ForeignPlaceholder { .. }, _) => Some(slip.to_string()),
        (Slip::Wildcard, usage::Role::Evicts) => Some(format!(
            "`*` is plain text here; to match keys, write `pattern = {:?}`",
            template.literal.value()
        )),
        (Slip::Wildcard, _) if setting.name == "depends_on" => Some(
            "`*` is plain text here, and a dependency is one name; name a tag that the writers evict"
                .into(),
        ),
        (Slip::BareName(name), usage::Role::Reads)
            if setting.name == "key" && template.written.is_constant() && is_id(name, function) =>
        {
            Some(slip.to_string())
        }
        _ => None,
    }
}

/// An argument of another type may be a handle that happens to share a word with a constant key.
fn is_id(name: &str, function: &Function) -> bool {
    const ID_TYPES: [&str; 8] = ["str", "String", "Uuid", "i32", "i64", "u32", "u64", "usize"];
    function.arguments.list.iter().any(|argument| {
        argument.name().is_some_and(|it| it.ident == name)
            && flatten(&argument.ty).last().is_some_and(|it| ID_TYPES.contains(&&*it.to_string()))
    })
}

/// About a duration or a schedule.
fn doubt(setting: &Setting, value: &Expr) -> Option<String> {
    let text = match value {
        Expr::Lit(syn::ExprLit { lit: Lit::Str(text), .. }) => text.value(),
        Expr::Lit(syn::ExprLit { lit: Lit::Int(number), .. }) => number.base10_digits().to_owned(),
        _ => return None,
    };
    let purpose = match setting.name.to_string().as_str() {
        #[cfg(feature = "cron")]
        "cron" => return cachekit_syntax::schedule::Schedule::parse(&text).ok()?.doubt,
        "soft_timeout" => Purpose::Moment,
        "max_wait" | "error_ttl" => Purpose::Wait,
        "ttl" | "none_ttl" | "idle" | "refresh_after" | "stale_if_error" => Purpose::Lifetime,
        _ => return None,
    };
    Some(format!("`{text}` {}", duration::doubt(text.trim(), purpose)?))
}
