import { getKernel } from '../../core/get-kernel.js'
import { createGuard, forbidden, type Guard } from '../../core/http/guards/guards.js'
import { option } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'

export interface RequireMemberOptions {
  /** The member must have one of these, spelt exactly so. */
  roles?: readonly string[]
}

/**
 * Admits members of the request's tenant itself. Belonging to its owner, or to one of its branches, counts for nothing.
 */
export function requireMember (options: RequireMemberOptions = {}): Guard {
  option.keys('The options of requireMember()', options, ['roles'])
  const wanted =
    options.roles === undefined
      ? undefined
      : option
        .array('roles of requireMember()', options.roles)
        .map((role) => option.text('A role given to requireMember()', role, 200))
  if (wanted?.length === 0) {
    throw new TenancyError(
      'BAD_OPTION',
      'roles of requireMember() is empty, which no one could meet. Leave it out to admit every member'
    )
  }

  return createGuard(async (tenant, request) => {
    const directory = getKernel(request.server).hooks.first('userDirectory')?.()
    if (directory === undefined) {
      throw new TenancyError(
        'BAD_OPTION',
        'requireMember() needs the accounts plugin. Register fastify-tenancy/accounts'
      )
    }
    if (await directory.getUser(request) === null) return new TenancyError('UNAUTHENTICATED', 'Log in first')
    const membership = (await directory.getMemberships(request)).find(({ tenantId }) => tenantId === tenant.id)
    return membership !== undefined && (wanted?.some((role) => membership.roles.includes(role)) ?? true)
      ? undefined
      : forbidden()
  })
}
