//! The grid and the arguments of a kernel.

use std::fmt::{self, Display, Formatter};
use std::str::FromStr;

use itertools::Itertools;
use warplab_litmus::Level;
use warplab_ptx::syntax::integer;
use warplab_ptx::{Kernel, Module, suggest};

pub(crate) const WARP: u32 = 32;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Launch {
    pub grid: Extent,
    pub block: Extent,
    /// Needed if the file has several kernels.
    pub kernel: Option<String>,
    /// For the first parameters. Of the rest, a pointer gets a buffer and a number stays unknown.
    pub arguments: Vec<Argument>,
}

/// `X`, `X,Y` or `X,Y,Z`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent([u32; 3]);

/// A number, `buffer`, `[1,2,3]` for a buffer that starts so, or `{buffer,3}` for a struct.
/// In a list, `3` and `1.5f` have 32 bits, and `3L` and `1.5` have 64.
#[derive(Clone, Debug, PartialEq)]
pub struct Argument {
    pub(crate) fields: Vec<Field>,
    pub(crate) is_struct: bool,
    text: String,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Field {
    Integer {
        value: i64,
        bytes: usize,
    },
    Float {
        value: f64,
        bytes: usize,
    },
    /// With its first bytes.
    Buffer(Vec<u8>),
}

/// Where a thread runs.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Seat {
    pub gpu: u32,
    pub cta: u32,
    pub thread: u32,
    pub grid: Extent,
    pub block: Extent,
    /// The lanes of its warp that run.
    pub lanes: u32,
}

impl Extent {
    pub fn line(length: u32) -> Extent {
        Extent([length, 1, 1])
    }

    pub(crate) fn count(self) -> u32 {
        self.0.into_iter().fold(1, u32::saturating_mul)
    }

    fn coordinate(self, index: u32, axis: usize) -> u32 {
        index / self.0[..axis].iter().product::<u32>() % self.0[axis]
    }
}

impl FromStr for Extent {
    type Err = String;

    fn from_str(text: &str) -> Result<Extent, String> {
        let mut lengths = [1; 3];
        for (axis, part) in text.split([',', 'x']).enumerate() {
            match (lengths.get_mut(axis), part.trim().parse()) {
                (Some(length), Ok(value @ 1..)) => *length = value,
                _ => return Err("expected X, X,Y or X,Y,Z, each at least 1".to_owned()),
            }
        }
        Ok(Extent(lengths))
    }
}

impl Display for Extent {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let axes = self.0.iter().rposition(|&length| length > 1).unwrap_or(0);
        self.0[..=axes].iter().format("x").fmt(f)
    }
}

impl Field {
    fn number(text: &str) -> Result<Field, String> {
        let text = text.trim();
        let (digits, bytes) = text.strip_suffix(['L', 'l']).map_or((text, 4), |digits| (digits, 8));
        if let Ok(("", value)) = integer(digits) {
            return Ok(Field::Integer { value, bytes });
        }
        let (digits, bytes) = text.strip_suffix('f').map_or((text, 8), |digits| (digits, 4));
        let value = digits.parse().map_err(|_| format!("`{text}` is not a number or `buffer`"))?;
        Ok(Field::Float { value, bytes })
    }

    fn parse(text: &str) -> Result<Field, String> {
        let text = text.trim();
        match text.strip_prefix('[').and_then(|text| text.strip_suffix(']')) {
            _ if text == "buffer" => Ok(Field::Buffer(Vec::new())),
            Some(list) => {
                let numbers = list.split(',').map(|item| Field::number(item)?.bytes(None));
                Ok(Field::Buffer(numbers.flatten_ok().try_collect()?))
            }
            None => Field::number(text),
        }
    }

    /// A number at its own width, or at that of its parameter.
    pub(crate) fn bytes(&self, width: Option<usize>) -> Result<Vec<u8>, String> {
        match *self {
            Field::Integer { value, bytes } => match width.unwrap_or(bytes) {
                8 => Ok(value.to_le_bytes().to_vec()),
                width @ 1..8 if (-(1 << (8 * width - 1))..1 << (8 * width)).contains(&value) => {
                    Ok(value.to_le_bytes()[..width].to_vec())
                }
                width => Err(format!("{value} is not a number of {width} bytes")),
            },
            Field::Float { value, bytes } => match width.unwrap_or(bytes) {
                4 => Ok((value as f32).to_le_bytes().to_vec()),
                8 => Ok(value.to_le_bytes().to_vec()),
                width => Err(format!("{value} is not a number of {width} bytes")),
            },
            Field::Buffer(_) => Err("a buffer is not a number".to_owned()),
        }
    }
}

impl FromStr for Argument {
    type Err = String;

    fn from_str(text: &str) -> Result<Argument, String> {
        let inside = text.trim().strip_prefix('{').and_then(|text| text.strip_suffix('}'));
        let mut in_list = false;
        let separates = |c: char| {
            in_list = c == '[' || in_list && c != ']';
            c == ',' && !in_list && inside.is_some()
        };
        let fields = inside.unwrap_or(text).split(separates).map(Field::parse).try_collect()?;
        Ok(Argument { fields, is_struct: inside.is_some(), text: text.trim().to_owned() })
    }
}

impl Display for Argument {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// The C++ declaration that a symbol stands for.
pub(crate) fn demangled(symbol: &str) -> Option<String> {
    let symbol = symbol.starts_with("_Z").then_some(symbol)?;
    cpp_demangle::Symbol::new(symbol).ok()?.demangle().ok()
}

/// A kernel's name without its result and parameters.
pub(crate) fn kernel_name(kernel: &Kernel) -> String {
    let Some(whole) = demangled(&kernel.name) else { return kernel.name.to_string() };
    let whole = whole.replace("(anonymous namespace)::", "");
    let name = whole.strip_prefix("void ").unwrap_or(&whole);
    name.split('(').next().unwrap_or(name).to_owned()
}

impl Launch {
    pub const MAX_THREADS: u32 = 1024;

    pub fn new(grid: Extent, block: Extent) -> Launch {
        Launch { grid, block, kernel: None, arguments: Vec::new() }
    }

    pub(crate) fn find<'m>(&self, module: &'m Module) -> Result<&'m Kernel, String> {
        let names: Vec<String> = module.kernels.iter().map(kernel_name).collect();
        let is_wanted = |(kernel, name): &(&Kernel, &String)| {
            self.kernel.as_deref().is_none_or(|wanted| {
                let plain = name.split('<').next().and_then(|name| name.rsplit("::").next());
                kernel.name == wanted || *name == wanted || plain == Some(wanted)
            })
        };
        let found: Vec<_> = module.kernels.iter().zip(&names).filter(is_wanted).collect();
        match (&found[..], &self.kernel) {
            ([(kernel, _)], _) => Ok(kernel),
            _ if names.is_empty() => {
                Err("has no kernel; a template needs an instantiation".to_owned())
            }
            ([], Some(wanted)) => Err(format!(
                "has no kernel `{wanted}`, only {}{}",
                names.join(", "),
                suggest(wanted, &names)
            )),
            _ if found.iter().map(|(_, name)| name).all_unique() => {
                let names = found.iter().map(|(_, name)| name).join(", ");
                Err(format!("has several kernels; choose one with --kernel: {names}"))
            }
            _ => {
                let symbols = found.iter().map(|(kernel, _)| &kernel.name).join(", ");
                Err(format!("has overloaded kernels; choose one with --kernel: {symbols}"))
            }
        }
    }

    pub(crate) fn seats(&self) -> Result<Vec<Seat>, String> {
        let (grid, block) = (self.grid, self.block);
        if grid.count().saturating_mul(block.count()) > Launch::MAX_THREADS {
            let limit = Launch::MAX_THREADS;
            return Err(format!("a grid has at most {limit} threads here; most bugs need 2 to 4"));
        }
        let seat = |(cta, thread): (u32, u32)| {
            let running = (block.count() - thread / WARP * WARP).min(WARP);
            Seat { gpu: 0, cta, thread, grid, block, lanes: u32::MAX >> (WARP - running) }
        };
        Ok((0..grid.count()).cartesian_product(0..block.count()).map(seat).collect())
    }
}

impl Seat {
    /// The value of a special register, if the launch decides it.
    pub fn special(&self, name: &str) -> Option<u32> {
        let (register, axis) = name.split_once('.').unwrap_or((name, "x"));
        let axis = ["x", "y", "z"].iter().position(|known| *known == axis)?;
        let lane = self.thread % WARP;
        Some(match register {
            "%tid" => self.block.coordinate(self.thread, axis),
            "%ntid" => self.block.0[axis],
            "%ctaid" => self.grid.coordinate(self.cta, axis),
            "%nctaid" => self.grid.0[axis],
            "%laneid" => lane,
            "%lanemask_eq" => 1 << lane,
            "%lanemask_lt" => (1 << lane) - 1,
            "WARP_SZ" => WARP,
            _ => return None,
        })
    }

    pub fn meet(&self, other: &Seat) -> Level {
        match () {
            () if self.gpu != other.gpu => Level::System,
            () if self.cta != other.cta => Level::Kernel,
            () if self.thread / WARP != other.thread / WARP => Level::Cta,
            () => Level::Warp,
        }
    }
}
