//! The `function`, `job` and `startup` attributes. Use them through `atoll-sdk`, which documents them.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{Error, ItemFn, Signature};

#[proc_macro_attribute]
pub fn function(
    options: proc_macro::TokenStream,
    item: proc_macro::TokenStream,
) -> proc_macro::TokenStream {
    annotate(options.into(), item, |it| register(it, &quote!(Function), "a function takes `&Tx`"))
}

#[proc_macro_attribute]
pub fn job(
    options: proc_macro::TokenStream,
    item: proc_macro::TokenStream,
) -> proc_macro::TokenStream {
    annotate(options.into(), item, |it| register(it, &quote!(Job), "a job takes `&Job`"))
}

#[proc_macro_attribute]
pub fn startup(
    options: proc_macro::TokenStream,
    item: proc_macro::TokenStream,
) -> proc_macro::TokenStream {
    annotate(options.into(), item, register_hook)
}

/// Gives the function back as it is, with what `register` makes of its signature.
fn annotate(
    options: TokenStream,
    item: proc_macro::TokenStream,
    register: impl FnOnce(&Signature) -> syn::Result<TokenStream>,
) -> proc_macro::TokenStream {
    let function = syn::parse_macro_input!(item as ItemFn);
    let entry = if !options.is_empty() {
        Err(Error::new_spanned(options, "this attribute takes no options"))
    } else if let Some(token) = function.sig.asyncness {
        Err(Error::new_spanned(token, "remove `async`: calls to the host simply block"))
    } else {
        register(&function.sig)
    };
    let entry = entry.unwrap_or_else(Error::into_compile_error);
    quote!(#function #entry).into()
}

fn register_hook(signature: &Signature) -> syn::Result<TokenStream> {
    if signature.inputs.len() != 1 {
        let message = "a start-up hook takes `&Startup`, and nothing else";
        return Err(Error::new(signature.paren_token.span.join(), message));
    }
    let ident = &signature.ident;
    let name = ident.unraw().to_string();
    Ok(quote! {
        ::atoll_sdk::__private::submit! {
            ::atoll_sdk::__private::Hook { name: #name, place: (file!(), line!()), run: #ident }
        }
    })
}

fn register(signature: &Signature, kind: &TokenStream, usage: &str) -> syn::Result<TokenStream> {
    let ident = &signature.ident;
    let name = ident.unraw().to_string();
    if !name.is_ascii() || name.len() > 64 {
        return Err(Error::new_spanned(ident, "use a name of at most 64 ASCII characters"));
    }
    // The spans make a type that does not fit show up at the user's own parameter or result.
    let argument = match signature.inputs.len() {
        1 => None,
        2 => Some(quote_spanned! { signature.inputs[1].span() =>
            ::atoll_sdk::Argument::decode(__payload)?
        }),
        _ => {
            let message = format!("{usage} and at most one argument; put several in a struct");
            return Err(Error::new(signature.paren_token.span.join(), message));
        }
    };
    let reply = quote_spanned! { signature.output.span() =>
        ::atoll_sdk::Reply::encode(#ident(__context, #argument)?, __format)
    };
    Ok(quote! {
        ::atoll_sdk::__private::submit! {
            ::atoll_sdk::__private::Export {
                name: #name,
                run: ::atoll_sdk::__private::Run::#kind(|__context, __payload| {
                    let __format = __payload.format;
                    #reply
                }),
            }
        }
    })
}
