// dbmate, goose and sql-migrate keep a migration's up and down parts in one file, parted by comments.
import { quote } from '../../../shared/text.js'
import { splitStatements } from '../../sql/statements.js'
import type { Token } from '../../sql/tokens.js'
import type { Tool } from '../script.js'
import { blankOut } from './text.js'

export interface Sections {
  readonly tool: Tool
  readonly up: { readonly text: string, readonly isTransactional: boolean }
  readonly down: Sections['up'] | undefined
  /** The file less its down statements, so that those can be mended without editing an applied migration. */
  readonly checksummed: string
}

interface Marker {
  readonly tool: Tool
  readonly token: Token
  /** In lower case: the first word, and the rest. */
  readonly command: string
  readonly options: readonly string[]
}

/** Reports a problem. `text` continues a sentence that starts with the file's path. */
export type ReportProblem = (token: Token, text: (line: number) => string) => void

const MARKERS: ReadonlyArray<readonly [Tool, RegExp]> = [
  ['dbmate', /^--\s*migrate:((?:up|down)(?:\s.*)?)$/i],
  ['goose', /^--\s*\+goose\s+(.*)$/i],
  ['sql-migrate', /^--\s*\+migrate\s+(.*)$/i]
]
const NO_TRANSACTION = ['transaction:false', 'notransaction']
const KNOWN_OPTIONS = [...NO_TRANSACTION, 'transaction:true']
/** These tell the tools where a statement ends, which the tokenizer knows anyway. */
const IGNORED = ['statementbegin', 'statementend', 'envsub off']
const OTHER_TOOLS_UP = /^--\s*up migration\s*$/i
const PAIRED_DOWN = /^--\s*down migration\s*$/i
const OTHER_TOOLS_DOWN = /^(?:-+ create above \/ drop below -+|--\s*\/\/\s*@undo|--\s*!downs)\s*$/i

function parseMarker (token: Token): Marker | undefined {
  for (const [tool, pattern] of MARKERS) {
    const [command, ...options] = pattern.exec(token.text.trimEnd())?.[1]?.toLowerCase().split(/\s+/) ?? []
    if (command !== undefined) return { tool, token, command, options }
  }
  return undefined
}

const isSection = ({ command }: Marker): boolean => command === 'up' || command === 'down'
const isNoTransactionMarker = ({ command, options }: Marker): boolean => command === 'no' && options.join() === 'transaction'
const hasStatements = (text: string): boolean => splitStatements(text).length > 0

function checkMarker (marker: Marker, tool: Tool, report: ReportProblem): void {
  const { token, command, options } = marker
  const isKnown = isSection(marker)
    ? options.every((option) => KNOWN_OPTIONS.includes(option) || !option.includes(':'))
    : isNoTransactionMarker(marker) || IGNORED.includes([command, ...options].join(' '))
  if (marker.tool !== tool) {
    report(
      token,
      (line) => `has a marker of ${marker.tool} at line ${line}, after one of ${tool}. Keep one tool's markers`
    )
  } else if (!isKnown) {
    const advice =
      command === 'envsub' ? 'Write the values into the file, and remove the line' : 'Correct or remove the line'
    report(token, (line) => `has ${quote(token.text)} at line ${line}, which is not supported. ${advice}`)
  }
}

/** `comments` are those of the text that start a line. The result is `undefined` for a file with no sections. */
export function splitSections (text: string, comments: readonly Token[], report: ReportProblem): Sections | undefined {
  const markers = comments.flatMap((token) => parseMarker(token) ?? [])
  const starts = markers.filter(isSection)
  const [first] = starts
  for (const token of first === undefined ? comments : []) {
    const isDown =
      OTHER_TOOLS_DOWN.test(token.text) ||
      (PAIRED_DOWN.test(token.text) && comments.some((each) => OTHER_TOOLS_UP.test(each.text)))
    if (!isDown || !hasStatements(text.slice(token.start))) continue
    report(token, (line) => `has the down section of a tool that is not supported, at line ${line}. ` +
      'Move it to a file of the same name that ends in .down.sql')
  }
  if (first === undefined) return undefined
  for (const marker of markers) checkMarker(marker, first.tool, report)

  const preamble = text.slice(0, first.token.start)
  if (hasStatements(preamble)) {
    report(
      first.token,
      (line) => `has statements before its first section, at line ${line}. Move them into the up section`
    )
  }
  if (!starts.some(({ command }) => command === 'up')) {
    report(first.token, (line) => `has a down section at line ${line}, and no up section. Add the marker for it`)
  }
  const sections = starts.map((marker, at) => ({
    marker,
    text: text.slice(marker.token.start, starts[at + 1]?.token.start)
  }))
  const buildSection = (direction: string): Sections['up'] => ({
    // The semicolon ends a section's last statement if it lacks one.
    text:
      preamble +
      sections.map((each) => (each.marker.command === direction ? each.text : `;${blankOut(each.text)}`)).join(''),
    isTransactional: !markers.some((marker) => isNoTransactionMarker(marker) ||
      (marker.command === direction && marker.options.some((option) => NO_TRANSACTION.includes(option))))
  })
  const checksummedTexts = sections.map(({ marker, text }) =>
    marker.command === 'up' || !hasStatements(text) ? text : `${marker.token.text}\n`)
  return {
    tool: first.tool,
    up: buildSection('up'),
    down: starts.some(({ command }) => command === 'down') ? buildSection('down') : undefined,
    checksummed: preamble + checksummedTexts.join('')
  }
}
