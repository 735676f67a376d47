// Asks DNS about one domain, and says what it found in words for the customer.
import { MAX_HOST } from '../../shared/host.js'
import { quote } from '../../shared/text.js'
import { DnsFailure, type Dns } from './dns.js'
import { toTxtName, TXT_PREFIX } from './records.js'
import type { DomainsSettings } from './settings.js'
import type { DomainState } from './state.js'

/** The answer to a yes-or-no question. It is `null` if DNS did not say, which must never be taken for a no. */
export type Finding =
  | { readonly answer: true, readonly problem: null }
  | { readonly answer: false | null, readonly problem: string }

const YES: Finding = { answer: true, problem: null }
const MAX_SHOWN = 3
const MAX_ALIASES = 8
const DELAY_NOTE = 'A change to DNS can take some hours to show.'

const no = (problem: string): Finding => ({ answer: false, problem })

async function toFinding (dns: Dns, name: string, task: () => Promise<Finding>): Promise<Finding> {
  const result = await dns.attempt(task)
  if (!(result instanceof DnsFailure)) return result
  return {
    answer: null,
    problem: `DNS gave no answer about ${name} (${result.code}), so it could not be checked. Try again later.`
  }
}

function formatList (items: readonly string[]): string {
  const rest = items.length - MAX_SHOWN
  return items.slice(0, MAX_SHOWN).join(', ') + (rest > 0 ? ` and ${rest} more` : '')
}

/** Some providers keep the quotes or the spaces that were pasted with the value. */
const cleanText = (text: string): string => text.trim().replace(/^["“']|["”']$/g, '').trim().toLowerCase()

/** Whether the domain has the TXT record with this value. */
export async function checkOwnership (dns: Dns, host: string, value: string): Promise<Finding> {
  const name = toTxtName(host)
  const finding = await toFinding(dns, name, async () => {
    const texts = await dns.findTexts(name)
    if (texts.map(cleanText).includes(value)) return YES
    if (texts.length === 0) return no(`There is no TXT record at ${name}. ${DELAY_NOTE}`)
    const isForeign = texts.map(cleanText).some((text) => text.startsWith(TXT_PREFIX) && text.length === value.length)
    return no(
      `The TXT record at ${name} is ${formatList(texts.toSorted().map(quote))}, but must be "${value}". ` +
      (isForeign ? 'It may have been made for another account or domain.' : DELAY_NOTE)
    )
  })
  const misplaced = finding.answer === false ? await findMisplacedText(dns, host, value) : undefined
  return misplaced === undefined ? finding : no(misplaced)
}

/** Looks for the two usual mistakes: the record is at the domain itself, or the provider appended the zone's name. */
async function findMisplacedText (dns: Dns, host: string, value: string): Promise<string | undefined> {
  const name = toTxtName(host)
  const labels = host.split('.')
  const zones = [2, 3].filter((count) => count <= labels.length).map((count) => labels.slice(-count).join('.'))
  const mistakes = [
    { wrongName: host, cure: '' },
    ...zones.map((zone) => ({
      wrongName: `${name}.${zone}`,
      cure: ` Your DNS provider adds ${zone} by itself, so enter only ${name.slice(0, -zone.length - 1)} as the name.`
    }))
  ].filter(({ wrongName }) => wrongName.length <= MAX_HOST)
  const found = await Promise.all(mistakes.map(async ({ wrongName }) =>
    await dns.attempt(async () => (await dns.findTexts(wrongName)).map(cleanText).includes(value))))
  const mistake = mistakes[found.indexOf(true)]
  return mistake && `The TXT record is at ${mistake.wrongName}, but must be at ${name}.${mistake.cure}`
}

/** Whether the domain is an alias of `target`, or shares an address with it. */
export async function checkPointing (
  dns: Dns,
  { host, isApex }: DomainState,
  { target, addresses }: DomainsSettings
): Promise<Finding> {
  return await toFinding(dns, host, async () => {
    const firstAlias = await dns.findAlias(host)
    let alias = firstAlias
    for (let count = 1; alias !== undefined && alias !== target && count < MAX_ALIASES; count++) {
      alias = await dns.findAlias(alias)
    }
    if (alias === target) return YES

    const theirs = await dns.findAddresses(host)
    if (theirs.some((address) => addresses?.includes(address))) return YES
    // A domain with no address points nowhere, so the target's addresses are not needed.
    const ours = theirs.length === 0 ? [] : await dns.findAddresses(target)
    if (theirs.some((address) => ours.includes(address))) return YES
    if (theirs.length > 0 && ours.length === 0 && addresses === undefined) {
      return { answer: null, problem: `${host} could not be checked, because ${target} has no address. Tell support.` }
    }
    const wanted = isApex && (addresses ?? ours).length > 0 ? formatList(addresses ?? ours) : target
    const found = firstAlias === undefined ? formatList(theirs) : quote(firstAlias)
    return no(`${host} points ${found === '' ? 'nowhere' : `at ${found}`}, but must point at ${wanted}. ${DELAY_NOTE}`)
  })
}

/** The addresses for an apex domain's records. They are `undefined` if DNS did not say. */
export async function findTargetAddresses (
  dns: Dns,
  { target, addresses }: DomainsSettings
): Promise<readonly string[] | undefined> {
  const found = addresses ?? await dns.attempt(async () => await dns.findAddresses(target))
  return found instanceof DnsFailure ? undefined : found
}
