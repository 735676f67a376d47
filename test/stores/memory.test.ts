import t from 'tap'
import { memoryStore } from '../../plugins/tenancy.js'
import { builtInStoreContract } from './contract.js'

builtInStoreContract(t, async () => memoryStore())
