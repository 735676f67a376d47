// A file's name, and the type that a browser sends with it, say nothing about its content.

// Each pattern matches a format's start and end, with one character for each byte. That does not decode the image.
/* eslint-disable no-control-regex */
const FORMATS = {
  png: /^\x89PNG\r\n\x1a\n.{4}IHDR.*IEND\xaeB`\x82/s,
  jpg: /^\xff\xd8\xff.*\xff\xd9/s,
  webp: /^RIFF.{4}WEBPVP8[ LX]/s
}
// What may come before an SVG's root element: a byte-order mark, an XML declaration, comments and a doctype.
const PROLOG = /^(?:\xef\xbb\xbf|\s|<\?[^>]*>|<!--.*?-->|<!DOCTYPE[^>[]*(?:\[[^\]]*\]\s*)?>)*/s

function isSvg (text: string): boolean {
  const root = text.replace(PROLOG, '').trimEnd()
  const tag = /^<svg\s[^>]*>/.exec(root)?.[0] ?? ''
  // Browsers draw nothing without the namespace.
  return /\sxmlns=["']http:\/\/www\.w3\.org\/2000\/svg["']/.test(tag) && (root.includes('</svg>') || tag.endsWith('/>'))
}

/** The file extension that fits the content, if it is a PNG, JPEG, WebP or SVG image. */
export function imageExtension (content: Buffer): string | undefined {
  const text = content.toString('latin1')
  const extension = Object.entries(FORMATS).find(([, pattern]) => pattern.test(text))?.[0]
  // A WebP file has no end mark, but gives its size.
  if (extension === 'webp' && content.readUInt32LE(4) + 8 > content.length) return undefined
  return extension ?? (isSvg(text) ? 'svg' : undefined)
}
