//! The words that follow an opcode's dots.

use std::fmt;

/// A closed set of words.
pub trait Keyword: Copy + 'static {
    const ALL: &'static [Self];

    fn word(self) -> &'static str;

    fn from_word(word: &str) -> Option<Self>;
}

/// Defines an enum whose variants are read and displayed as the given words.
#[macro_export]
macro_rules! keywords {
    ($(#[$doc:meta])* $visibility:vis enum $name:ident {
        $($(#[$variant_doc:meta])* $variant:ident = $word:literal $(| $alias:literal)*),+ $(,)?
    }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        $visibility enum $name {
            $($(#[$variant_doc])* $variant),+
        }

        impl $crate::Keyword for $name {
            const ALL: &'static [Self] = &[$(Self::$variant),+];

            fn word(self) -> &'static str {
                match self {
                    $(Self::$variant => $word),+
                }
            }

            fn from_word(word: &str) -> Option<Self> {
                match word {
                    $($word $(| $alias)* => Some(Self::$variant),)+
                    _ => None,
                }
            }
        }

        impl ::std::fmt::Display for $name {
            fn fmt(&self, f: &mut ::std::fmt::Formatter<'_>) -> ::std::fmt::Result {
                f.write_str($crate::Keyword::word(*self))
            }
        }
    };
}

keywords! {
    pub enum Type {
        Pred = "pred",
        B8 = "b8", B16 = "b16", B32 = "b32", B64 = "b64",
        U8 = "u8", U16 = "u16", U32 = "u32", U64 = "u64",
        S8 = "s8", S16 = "s16", S32 = "s32", S64 = "s64",
    }
}

keywords! {
    pub enum Space {
        Global = "global",
        Shared = "shared" | "shared::cta",
        Local = "local",
        Param = "param",
        Const = "const",
    }
}

keywords! {
    /// From narrowest to widest.
    pub enum Scope { Cta = "cta", Cluster = "cluster", Gpu = "gpu", Sys = "sys" }
}

keywords! {
    /// What the PTX manual calls an operation's semantics.
    pub enum Ordering {
        Weak = "weak",
        Volatile = "volatile",
        Relaxed = "relaxed",
        Acquire = "acquire",
        Release = "release",
        AcqRel = "acq_rel",
        Sc = "sc",
    }
}

keywords! {
    pub enum CacheOp { Ca = "ca", Cg = "cg", Cs = "cs", Lu = "lu", Cv = "cv", Wb = "wb", Wt = "wt" }
}

keywords! {
    pub enum MembarLevel { Cta = "cta", Gl = "gl", Sys = "sys" }
}

keywords! {
    /// The way by which memory is reached. `fence.proxy.alias` is the generic proxy's fence.
    pub enum Proxy { Generic = "alias", Texture = "texture", Surface = "surface", Constant = "constant" }
}

keywords! {
    /// `lo`, `ls`, `hi` and `hs` are the unsigned spellings.
    pub enum Comparison {
        Eq = "eq", Ne = "ne", Lt = "lt", Le = "le", Gt = "gt", Ge = "ge",
        Lo = "lo", Ls = "ls", Hi = "hi", Hs = "hs",
    }
}

keywords! {
    /// The part of a product that is kept.
    pub enum Half { Lo = "lo", Hi = "hi", Wide = "wide" }
}

keywords! {
    pub enum BarrierOp { Sync = "sync", Arrive = "arrive" }
}

keywords! {
    /// Read-only registers. Grids and CTAs are one-dimensional here.
    pub enum Special {
        Thread = "%tid.x",
        ThreadCount = "%ntid.x",
        Cta = "%ctaid.x",
        CtaCount = "%nctaid.x",
        Lane = "%laneid",
    }
}

impl Type {
    pub fn bits(self) -> u32 {
        match self {
            Type::Pred => 1,
            Type::B8 | Type::U8 | Type::S8 => 8,
            Type::B16 | Type::U16 | Type::S16 => 16,
            Type::B32 | Type::U32 | Type::S32 => 32,
            Type::B64 | Type::U64 | Type::S64 => 64,
        }
    }

    pub fn bytes(self) -> u32 {
        self.bits().div_ceil(8)
    }

    pub fn is_signed(self) -> bool {
        matches!(self, Type::S8 | Type::S16 | Type::S32 | Type::S64)
    }

    /// Cuts `value` to this type's width, and extends it again by sign or by zeros.
    #[inline]
    pub fn wrap(self, value: i64) -> i64 {
        let spare = 64 - self.bits();
        if self.is_signed() {
            (value << spare) >> spare
        } else {
            ((value as u64) << spare >> spare) as i64
        }
    }

    /// Whether `value` is a signed or an unsigned number of this type's width.
    pub fn fits(self, value: i64) -> bool {
        self.bits() == 64 || (-(1 << (self.bits() - 1))..1 << self.bits()).contains(&value)
    }

    /// Displays `value` as the number that it is in this type.
    pub fn display(self, value: i64) -> impl fmt::Display {
        let value = self.wrap(value);
        fmt::from_fn(move |f| {
            if self.is_signed() { write!(f, "{value}") } else { write!(f, "{}", value as u64) }
        })
    }
}

impl Ordering {
    pub fn acquires(self) -> bool {
        matches!(self, Ordering::Acquire | Ordering::AcqRel | Ordering::Sc)
    }

    pub fn releases(self) -> bool {
        matches!(self, Ordering::Release | Ordering::AcqRel | Ordering::Sc)
    }
}

impl MembarLevel {
    pub fn scope(self) -> Scope {
        match self {
            MembarLevel::Cta => Scope::Cta,
            MembarLevel::Gl => Scope::Gpu,
            MembarLevel::Sys => Scope::Sys,
        }
    }
}
