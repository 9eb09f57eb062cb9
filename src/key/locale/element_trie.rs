//! Splits text into collating elements: characters, and contractions such as the Czech `ch`.

/// The number of a collating element.
pub type ElementId = u32;

const NONE: u32 = u32::MAX;

/// What one more byte leads to.
#[derive(Clone, Copy)]
struct TrieEdge {
    /// The element that ends with this byte, or `NONE`.
    element: ElementId,
    /// The node for the byte after this one, or `NONE`.
    node: u32,
}

const NO_EDGE: TrieEdge = TrieEdge { element: NONE, node: NONE };

/// The edges of the bytes from `lowest` up. The bytes that can follow a prefix are mostly close
/// together, so a dense range wastes little.
#[derive(Default)]
struct TrieNode {
    lowest: u8,
    edges: Vec<TrieEdge>,
}

impl TrieNode {
    #[inline]
    fn edge(&self, byte: u8) -> Option<&TrieEdge> {
        self.edges.get(usize::from(byte).wrapping_sub(self.lowest.into()))
    }

    /// The edge of `byte`, for which the range grows if it must.
    fn edge_mut(&mut self, byte: u8) -> &mut TrieEdge {
        if self.edges.is_empty() {
            self.lowest = byte;
        }
        if byte < self.lowest {
            self.edges.splice(..0, (byte..self.lowest).map(|_| NO_EDGE));
            self.lowest = byte;
        }
        let index = usize::from(byte - self.lowest);
        self.edges.resize(self.edges.len().max(index + 1), NO_EDGE);
        &mut self.edges[index]
    }
}

/// The byte sequences of a locale's elements. Every byte but NUL is an element by itself too.
pub struct ElementTrie {
    first_bytes: Box<[TrieEdge; 256]>,
    nodes: Vec<TrieNode>,
    /// The element of each ASCII byte that no other ASCII byte can join, or `NONE`.
    ascii_elements: Box<[ElementId; 256]>,
}

impl ElementTrie {
    pub fn new() -> Self {
        let ascii_elements = Box::new([NONE; 256]);
        Self { first_bytes: Box::new([NO_EDGE; 256]), nodes: Vec::new(), ascii_elements }
    }

    /// Adds `element`, unless an earlier element is a prefix of its `bytes`. The C library takes
    /// the first element that matches, which is then always the longest.
    pub fn insert(&mut self, bytes: &[u8], element: ElementId) {
        let mut node_count = self.nodes.len();
        let mut edge = &mut self.first_bytes[usize::from(bytes[0])];
        for &byte in &bytes[1..] {
            if edge.element != NONE {
                return;
            }
            if edge.node == NONE {
                edge.node = node_count as u32;
                node_count += 1;
            }
            let node = edge.node as usize;
            self.nodes.resize_with(node_count, TrieNode::default);
            edge = self.nodes[node].edge_mut(byte);
        }
        if edge.element == NONE {
            edge.element = element;
        }
        // No later element can begin with this byte, so its contractions are all known.
        if let [byte @ ..0x80] = *bytes {
            let edge = self.first_bytes[usize::from(byte)];
            let joins_ascii =
                self.nodes.get(edge.node as usize).is_some_and(|node| node.lowest < 0x80);
            self.ascii_elements[usize::from(byte)] = if joins_ascii { NONE } else { edge.element };
        }
    }

    /// Writes the element of each byte of `text` to `elements`, which is as long. Returns whether
    /// those are the text's elements, as they are for ASCII with no NUL and no contraction. This
    /// has no branch on the text, unlike [`split`](Self::split).
    #[inline]
    pub fn try_split_ascii(&self, text: &[u8], elements: &mut [ElementId]) -> bool {
        let mut all_bits = 0;
        for (element, &byte) in elements.iter_mut().zip(text) {
            *element = self.ascii_elements[usize::from(byte)];
            all_bits |= *element;
        }
        all_bits != NONE
    }

    /// Writes the elements of `text`, which has no NUL, to the start of `elements`, which is as long
    /// as the text at least. Returns their count.
    #[inline]
    pub fn split(&self, text: &[u8], elements: &mut [ElementId]) -> usize {
        let mut count = 0;
        let mut at = 0;
        while let Some(&byte) = text.get(at) {
            let mut edge = &self.first_bytes[usize::from(byte)];
            let mut element = edge.element;
            at += 1;
            let mut ahead = at;
            while edge.node != NONE
                && let Some(&byte) = text.get(ahead)
                && let Some(next) = self.nodes[edge.node as usize].edge(byte)
            {
                edge = next;
                ahead += 1;
                if edge.element != NONE {
                    element = edge.element;
                    at = ahead;
                }
            }
            elements[count] = element;
            count += 1;
        }
        count
    }
}
