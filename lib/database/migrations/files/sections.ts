// Splits a file into its up and down sections. dbmate, goose and sql-migrate keep both in one file, and start each with
// a comment that is called a marker here.
import { quote } from '../../../shared/text.js'
import { splitStatements } from '../../sql/statements.js'
import type { Token } from '../../sql/tokens.js'
import type { Tool } from '../script.js'
import { blankOut } from './text.js'

export interface Section {
  /** The whole file with the other direction's lines blanked out, so that line numbers stay right. */
  readonly text: string
  readonly isTransactional: boolean
}

export interface Sections {
  readonly tool: Tool
  readonly up: Section
  readonly down: Section | undefined
  /** The file without its down statements, so that fixing those does not count as editing an applied migration. */
  readonly checksummed: string
}

interface Marker {
  readonly tool: Tool
  readonly token: Token
  /** The first word after the tool's prefix, in lower case, such as `up`. */
  readonly command: string
  /** The remaining words, in lower case. */
  readonly options: readonly string[]
}

/** Reports a problem at a token. What `describe` returns continues a sentence that starts with the file's path. */
export type ReportProblem = (token: Token, describe: (line: number) => string) => void

const MARKERS: ReadonlyArray<readonly [Tool, RegExp]> = [
  ['dbmate', /^--\s*migrate:((?:up|down)(?:\s.*)?)$/i],
  ['goose', /^--\s*\+goose\s+(.*)$/i],
  ['sql-migrate', /^--\s*\+migrate\s+(.*)$/i]
]
const NO_TRANSACTION = ['transaction:false', 'notransaction']
const KNOWN_OPTIONS = [...NO_TRANSACTION, 'transaction:true']
/** Markers that need no action. The first two delimit a statement, which the tokenizer does anyway. */
const IGNORED = ['statementbegin', 'statementend', 'envsub off']
/** Markers of unsupported tools. "Down migration" could be a plain comment, so it counts only with its pair. */
const PAIRED_UP = /^--\s*up migration\s*$/i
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
/** goose's `NO TRANSACTION`, which applies to the whole file. */
const isNoTransactionMarker = ({ command, options }: Marker): boolean =>
  command === 'no' && options.join() === 'transaction'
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

/** A down section that is not recognised would run as part of the migration, and undo it at once. */
function reportUnsupportedDown (text: string, comments: readonly Token[], report: ReportProblem): void {
  for (const token of comments) {
    const isPairedDown = PAIRED_DOWN.test(token.text) && comments.some((comment) => PAIRED_UP.test(comment.text))
    const isDown = isPairedDown || OTHER_TOOLS_DOWN.test(token.text)
    if (!isDown || !hasStatements(text.slice(token.start))) continue
    report(token, (line) => `has the down section of a tool that is not supported, at line ${line}. ` +
      'Move it to a file of the same name that ends in .down.sql')
  }
}

function disablesTransaction (marker: Marker, direction: 'up' | 'down'): boolean {
  if (isNoTransactionMarker(marker)) return true
  return marker.command === direction && marker.options.some((option) => NO_TRANSACTION.includes(option))
}

/** `comments` are the text's comments that start a line. Returns `undefined` for a file with no sections. */
export function splitSections (text: string, comments: readonly Token[], report: ReportProblem): Sections | undefined {
  const markers = comments.flatMap((token) => parseMarker(token) ?? [])
  const starts = markers.filter(isSection)
  const [first] = starts
  if (first === undefined) {
    reportUnsupportedDown(text, comments, report)
    return undefined
  }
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
  const buildSection = (direction: 'up' | 'down'): Section => {
    // The semicolon ends the previous section's last statement, in case that lacks one.
    const texts = sections.map(({ marker, text }) => marker.command === direction ? text : `;${blankOut(text)}`)
    return {
      text: preamble + texts.join(''),
      isTransactional: !markers.some((marker) => disablesTransaction(marker, direction))
    }
  }
  const checksummedTexts = sections.map(({ marker, text }) =>
    marker.command === 'up' || !hasStatements(text) ? text : `${marker.token.text}\n`)
  return {
    tool: first.tool,
    up: buildSection('up'),
    down: starts.some(({ command }) => command === 'down') ? buildSection('down') : undefined,
    checksummed: preamble + checksummedTexts.join('')
  }
}
