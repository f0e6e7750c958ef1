/* Folding and thinning of rows. Twin, with the reasoning: _thinning.py. */
#include "sketches.h"

enum { TOP_RUNG = 39 * UNIT, MAX_FAVOUR = 8, SHIFTS = 32, GRAIN = 2 };
#define KNOB(n,d) (getenv(n)?atoi(getenv(n)):d)

static int by_bytes(const void *a, const void *b) {
    for (size_t at = 0; at < sizeof(Row); at += 8) {
        uint64_t x = be64((const uint8_t *)a + at), y = be64((const uint8_t *)b + at);
        if (x != y) return x < y ? -1 : 1;
    }
    return 0;
}

ptrdiff_t fold(Row *rows, size_t count) {
    qsort(rows, count, sizeof *rows, by_bytes);
    size_t kept = 0;
    for (size_t first = 0, end; first < count; first = end, kept++) {
        for (end = first + 1; end < count && !memcmp(&rows[end], &rows[first], sizeof(Key));) end++;
        uint64_t weight = 0;
        double variance = 0;
        for (size_t i = first; end > first + 1 && i < end; i++) {
            weight += weight > MAX_WEIGHT ? 0 : weight_of(&rows[i]);
            variance += variance_of(&rows[i]);
        }
        rows[kept] = rows[first];
        if (weight) set_weight(&rows[kept], weight, variance, 1);
    }
    return (ptrdiff_t)kept;
}

void tally(const Row *rows, size_t count, uint64_t seed, uint64_t packets[CELLS], uint64_t bytes[CELLS]) {
    uint8_t cells[FIELDS];
    for (const Row *row = rows; row < rows + count; row++) {
        cells_of(&row->key, seed, cells);
        for (int field = 0; field < FIELDS; field++) {
            packets[cells[field]] += weight_of(row) / UNIT;
            bytes[cells[field]] += weight_of(row) / UNIT * be32(row->key.len);
        }
    }
}

typedef struct {
    uint64_t size;
    uint8_t cells[FIELDS], favour, chosen;
} Plan;

typedef struct {
    uint64_t mass, step;
    size_t holder;
} Chain;

INLINE uint64_t least(uint64_t a, uint64_t b) { return a < b ? a : b; }

INLINE uint64_t doubled(uint64_t size, int times) {
    return least(least(size, ladder(TOP_RUNG) >> times) << times, ladder(TOP_RUNG));
}

static uint64_t step_for(const Plan *plans, size_t count, uint64_t target) {
    int low = 0, high = TOP_RUNG;
    while (low < high) {
        int middle = (low + high) / 2;
        uint64_t step = ladder(middle), mass = 0;
        for (size_t i = 0; i < count; i++) mass += least(plans[i].size, step);
        if (mass <= target * step) high = middle;
        else low = middle + 1;
    }
    return ladder(low);
}

static void favour_sparse_cells(Plan *plans, size_t count, uint64_t target) {
    uint64_t step = step_for(plans, count, target), masses[CELLS] = {0};
    uint8_t favours[CELLS];
    for (size_t i = 0; i < count; i++)
        for (int field = 0; field < FIELDS; field++)
            masses[plans[i].cells[field]] += least(plans[i].size, step);
    int dead=KNOB("DEAD",32), root=KNOB("ROOT",2), mf=KNOB("MF",8);
    for (int cell = 0; cell < CELLS; cell++) {
        uint64_t shortfall = target * step / dead / (masses[cell] + 1);
        favours[cell] = (uint8_t)least((uint64_t)(bit_length(shortfall)+root-1) / root, mf);
    }
    for (Plan *plan = plans; plan < plans + count; plan++) {
        for (int field = 0; field < FIELDS; field++)
            if (favours[plan->cells[field]] > plan->favour) plan->favour = favours[plan->cells[field]];
        plan->size = doubled(plan->size, plan->favour);
    }
}

ptrdiff_t thin(const Row *rows, size_t count, uint64_t seed, uint64_t target, uint64_t salt, Row *out,
               uint64_t steps[CELLS]) {
    enum { CHAINS = SHIFTS * 2 * WIDTH *WIDTH};
    Plan *plans = calloc(count + 1, sizeof *plans);
    Chain *chains = calloc(CHAINS, sizeof *chains);
    if (!plans || !chains) return free(plans), free(chains), -1;
    for (size_t i = 0; i < count; i++) {
        cells_of(&rows[i].key, seed, plans[i].cells);
        plans[i].size = doubled(weight_of(&rows[i]), boost(&rows[i].key));
    }
    favour_sparse_cells(plans, count, target);
    uint64_t base = step_for(plans, count, target), draws = 0;
    int mode=KNOB("CHAIN",1), grain=KNOB("GRAIN",2);

    for (size_t i = 0; i < count; i++) {
        Plan *plan = &plans[i];
        int shift = plan->favour + boost(&rows[i].key);
        uint64_t step = base >> shift, weight = weight_of(&rows[i]);
        if (weight >= step) {
            plan->chosen = true;
            continue;
        }
        for (int field = 0; field < FIELDS; field++)
            if (steps[plan->cells[field]] < base >> plan->favour)
                steps[plan->cells[field]] = base >> plan->favour;
        if (mode<0) {plan->chosen = xxh64_counter(draws++, salt)%step<weight; continue;}
        int extra = (mode&2? plan->cells[TCP_FLAGS]%WIDTH:0)*WIDTH + (mode&4? plan->cells[PROTO]%WIDTH:0) ;
        if (mode&8) extra ^= plan->cells[DSCP]%WIDTH;
        if (mode&16) extra ^= weight>UNIT*8;
        Chain *chain = &chains[(shift * 2 + (mode&1?rows[i].key.to_server:0)) * WIDTH*WIDTH + extra];
        uint64_t draw = xxh64_counter(draws++, salt), both = chain->mass + weight;
        chain->step = step;
        if (both < step) {
            if (draw % both < weight) chain->holder = i;
            chain->mass = both;
        } else {
            if (draw % (2 * step - both) < step - weight) {
                plans[chain->holder].chosen = true;
                chain->holder = i;
            } else
                plan->chosen = true;
            chain->mass = both - step;
        }
    }
    for (Chain *chain = chains; chain < chains + CHAINS; chain++)
        if (chain->mass && xxh64_counter(draws++, salt) % chain->step < chain->mass)
            plans[chain->holder].chosen = true;

    ptrdiff_t kept = 0;
    for (size_t i = 0; i < count; i++) {
        if (!plans[i].chosen) continue;
        uint64_t step = base >> (plans[i].favour + boost(&rows[i].key)), weight = weight_of(&rows[i]);
        double variance = variance_of(&rows[i]);
        out[kept] = rows[i];
        if (weight < step)
            variance = (double)step * (variance / (double)weight + (double)(step - weight));
        set_weight(&out[kept++], weight < step ? step : weight, variance, grain);
    }
    free(plans), free(chains);
    return kept;
}
