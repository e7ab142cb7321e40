-- The probes' functions for documents. ARGV: the function, and its argument as JSON.
-- The sorted set at the prefix has the keys in order.
local argument, functions = cjson.decode(ARGV[2]), {}
local prefix = argument.prefix

local function get(key) return cjson.decode(redis.call('GET', prefix .. key)) end
local function set(key, value) redis.call('SET', prefix .. key, cjson.encode(value)) end

function functions.echo() return argument end
function functions.get_document() return get(argument.key) end
function functions.set_document() set(argument.key, argument.value) end
function functions.list_documents() return redis.call('ZRANGE', prefix, 0, -1) end

function functions.swap_documents()
    local old = {}
    for index, entry in ipairs(argument.entries) do
        old[index] = get(entry[1])
        set(entry[1], entry[2])
    end
    return old
end

function functions.scan_documents()
    local entries = {}
    for index, key in ipairs(functions.list_documents()) do entries[index] = { key, get(key) } end
    return entries
end

return cjson.encode(functions[ARGV[1]]() or cjson.null)
